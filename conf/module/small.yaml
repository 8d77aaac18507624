# @package _global_
# The built-in network, sized for a few hours of speech and a CPU.
defaults: [own, _self_]
module:
  _target_: hmmtorch.models.convolutional.ConvolutionalNetwork
  bands: 64  # of log mel energies, every 10 ms
  subsampling: 3  # of those frames to one of scores
  channels: 32  # of the first convolution over time and frequency
  width: 256
  blocks: 8
  kernel: 7  # the frames that a block's convolution spans
  dropout: 0.1
  # In training, each utterance is altered anew.
  stretch: 0.15  # the tempo changes by up to this share
  warp: 0.1  # and so, roughly, do the formants
  time_masking: 0.12  # the share of frames that are masked
  band_masking: 0.2  # the widest of two masks, as a share of the bands
network:
  epochs: 32
  network_learning_rate: 0.004
