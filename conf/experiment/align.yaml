# @package _global_
# Alignments of the very corpus that is trained on: nothing is held out, and nothing is recognised.
defaults:
  - override /data: folder

data:
  train_on_all: true
monitor: false
align: textgrid
