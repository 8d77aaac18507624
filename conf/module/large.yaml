# @package _global_
# The built-in network, sized for 100 hours and a GPU. Nothing here has been tuned at that size.
defaults: [small, _self_]
module:
  bands: 80
  channels: 64
  width: 512
  blocks: 14
network:
  epochs: 30
  batch_frames: 40000
  network_learning_rate: 0.002
  weight_decay: 0.05
trainer:
  num_workers: 4
