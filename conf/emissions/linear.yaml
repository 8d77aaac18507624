# One linear layer, for a pretrained encoder's features. docs/emissions.md explains the settings.
defaults: [diagonal, _self_]
kind: neural
network: linear
dropout: 0.1
prior_scale: 1.0
seed: 0
