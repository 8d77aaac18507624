# @package _global_
# The front-end study's whole-word models on FSDD: 6 states, 4 Gaussians.
defaults:
  - study
  - override /data: fsdd
  - override /model: syllable

data:
  root: ${corpora}/fsdd
model:
  states: 6
  states_per_phone: 0.0
emissions:
  components: 4
