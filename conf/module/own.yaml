# @package _global_
# A network from waves to scores, trained by lattice-free MMI: module=own module._target_=mine.Network +module.width=64
# Its class takes the number of columns first. The keys under `lang.` choose its units, and `network.` its training.
module:
  _target_: null
network:
  epochs: 20
  batch_frames: 5000
  network_learning_rate: 0.003
  weight_decay: 0.1
  optimizer: muon
  acoustic_scale: 1.0
  frame_weight: 0.03
  frame_epochs: 0
