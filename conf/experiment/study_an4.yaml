# @package _global_
# The front-end study's monophones on AN4: 3 states for a consonant, 5 for a vowel, 5 Gaussians.
defaults:
  - study
  - override /data: an4
  - override /model: monophone

data:
  root: ${corpora}/an4
model:
  states_by_class: {consonant: 3, vowel: 5}
emissions:
  components: 5
