# A table over the indices of a codebook. docs/emissions.md explains the settings.
defaults: [tied, _self_]
kind: discrete
