# Gaussian mixtures with diagonal covariances. docs/emissions.md explains the settings.
kind: diagonal
components: ${model.components}
variance_floor: 0.01
variance_smoothing: 20.0
min_occupancy: 3.0
split_occupancy: 20.0
