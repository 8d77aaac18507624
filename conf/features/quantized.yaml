# 128 levels of the magnitude spectrum over its mean, for template matching.
defaults:
  - mfcc
  - _self_

kind: quantized
c0: false
normalization: none
deltas: 0
