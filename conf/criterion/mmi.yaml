# Maximum mutual information.
defaults: [none, _self_]
name: mmi
epochs: 4
learning_rate: 0.03
boost: 0.1
