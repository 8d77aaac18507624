# @package _global_
# The front-end study's whole-word models on the command words: 6 states, 4 Gaussians.
defaults:
  - study
  - override /data: speech_commands
  - override /model: syllable

data:
  root: ${corpora}/commands
model:
  states: 6
  states_per_phone: 0.0
emissions:
  components: 4
