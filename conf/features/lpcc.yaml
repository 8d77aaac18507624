# 12 linear prediction cepstra and energy, with deltas and accelerations: 39 values.
defaults:
  - mfcc
  - _self_

kind: lpcc
c0: false
energy: true
