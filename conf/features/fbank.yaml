# 26 log mel bands, less each utterance's mean, for neural emissions.
defaults:
  - mfcc
  - _self_

kind: fbank
c0: false
deltas: 0
