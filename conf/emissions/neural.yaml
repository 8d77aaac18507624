# A small time-delay network. docs/emissions.md explains the settings.
defaults: [diagonal, _self_]
kind: neural
network: tdnn
hidden_size: 192
layers: 5
dropout: 0.15
time_masking: 0.05
feature_masking: 0.05
prior_scale: 1.0
seed: 0
