# A table over the indices of a codebook. docs/emissions.md explains the settings.
defaults: [diagonal, _self_]
kind: discrete
codebook_method: lbg
codebook_size: 256
codebook_distance: mahalanobis
probability_floor: 1.0e-5
seed: 0
