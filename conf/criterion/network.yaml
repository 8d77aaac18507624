# How neural emissions are trained from scratch; these settings lie under `network.`.
defaults: [none, _self_]
name: mmi
epochs: 12
batch_frames: 3000
network_learning_rate: 0.003
weight_decay: 0.02
acoustic_scale: 0.5
frame_weight: 0.5
frame_epochs: 6
