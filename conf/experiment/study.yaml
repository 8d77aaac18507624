# @package _global_
# What the runs of the front-end study share: a short schedule, and every pass measured on held-out speech.
refit: false
monitor: true
schedule:
  first_passes: 6
  passes_per_split: 2
  final_passes: 2
