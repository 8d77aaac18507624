# 18 linear prediction coefficients and energy, with deltas: 38 values.
defaults:
  - mfcc
  - _self_

kind: lpc
lpc_order: 18
c0: false
energy: true
deltas: 1
