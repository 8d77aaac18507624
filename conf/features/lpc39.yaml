# 12 linear prediction coefficients and energy, with deltas and accelerations: 39 values.
defaults:
  - mfcc
  - _self_

kind: lpc
c0: false
energy: true
