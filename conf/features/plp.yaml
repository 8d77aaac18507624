# 12 PLP cepstra from HTK's mel bands and C0, with deltas and accelerations: 39 values.
defaults:
  - mfcc
  - _self_

kind: plp
power: true
