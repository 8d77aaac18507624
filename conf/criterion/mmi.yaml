# Maximum mutual information.
defaults: [none, _self_]
name: mmi
epochs: 4
learning_rate: 0.03
boost: 0.1
ml_weight: 0.5  # without it, a model with many Gaussians gets much worse on held-out speakers
