# Maximum likelihood by gradient.
defaults: [none, _self_]
name: ml
epochs: 4
