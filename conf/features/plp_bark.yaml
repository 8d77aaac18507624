# 12 PLP cepstra from Hermansky's critical bands and C0, with deltas and accelerations: 39 values.
defaults:
  - mfcc
  - _self_

kind: plp_bark
power: true
preemphasis: 0.0  # the equal-loudness curve does this job
