# One pool of Gaussians, with weights for each state. docs/emissions.md explains the settings.
defaults: [diagonal, _self_]
kind: tied
codebook_method: lbg
codebook_size: 256
codebook_distance: mahalanobis
probability_floor: 1.0e-5
seed: 0
