# @package _global_
# The most accurate recipe for AN4: a time-delay network on speaker-adapted features, with cross-word triphones.
defaults:
  - override /data: an4
  - override /augment: speed
  - override /model: adapted
  - override /emissions: neural

data:
  validation_share: 0.1
refit: false
monitor: false
# On the alignment alone: MMI over a loop of cross-word triphones would take four times as long an epoch.
network:
  name: ml
  epochs: 8
  frame_epochs: 8
