# @package _global_
# What the runs of the front-end study share: a short schedule, and every pass measured on held-out speech.
defaults:
  - override /augment: none
  - override /emissions: diagonal

features:  # the same energy term for every kind
  c0: false
  energy: true
refit: false
monitor: true
schedule:
  first_passes: 6
  passes_per_split: 2
  final_passes: 2
