# @package _global_
# Hours of continuous speech: a network at a third of the frame rate, trained by lattice-free MMI.
# Give a dictionary as data.lexicon, and an ARPA model as decode.grammar. module=large suits 100 hours on a GPU.
defaults:
  - large_vocabulary
  - override /module: small
  - _self_

trainer:
  precision: auto
