# 26 mel bands of the magnitude spectrum, without a log.
defaults:
  - mfcc
  - _self_

kind: melspec
c0: false
normalization: none
deltas: 0
