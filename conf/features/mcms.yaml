# 12 mel cepstra and C0, with the first two DCT terms of each one's track over 11 frames: 39 values.
defaults:
  - mfcc
  - _self_

deltas: 0
modulation_terms: 2
