# 12 reflection coefficients and energy, with deltas and accelerations: 39 values.
defaults:
  - mfcc
  - _self_

kind: rc
c0: false
energy: true
