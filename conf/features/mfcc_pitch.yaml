# For tonal languages: 12 mel cepstra, C0, voicing and log pitch, with deltas and accelerations: 45 values.
defaults:
  - mfcc
  - _self_

pitch: true
