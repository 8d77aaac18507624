# One pool of Gaussians, with weights for each state. docs/emissions.md explains the settings.
kind: tied
components: 1
codebook_method: lbg
codebook_size: 256
codebook_distance: mahalanobis
probability_floor: 1.0e-5
variance_floor: 0.01
min_occupancy: 3.0
seed: 0
