# As mfcc, with log energy relative to the recording's peak in place of C0. It copes better with uneven silences.
defaults: [mfcc, _self_]
c0: false
energy: true
