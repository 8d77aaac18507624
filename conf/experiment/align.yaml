# @package _global_
# Alignments of the very corpus that is trained on: nothing is held out, and nothing is recognised.
# docs/alignment.md explains these settings, and docs/accuracy.md says what each is worth.
defaults:
  - override /data: folder
  - override /model: edges

data:
  train_on_all: true
features:
  frame_length: 0.01
  deltas: 1
schedule:
  first_passes: 6
  final_passes: 6
  acoustic_scale: 0.25
  keep_boundaries: true
decode:
  boundary_scale: 0.15
monitor: false
align: textgrid
