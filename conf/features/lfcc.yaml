# 12 cepstra from bands evenly spaced in Hz and C0, with deltas and accelerations: 39 values.
defaults:
  - mfcc
  - _self_

kind: lfcc
