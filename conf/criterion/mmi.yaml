# Maximum mutual information.
defaults: [none, _self_]
name: mmi
epochs: 6
boost: 0.1
