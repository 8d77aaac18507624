# Gaussian mixtures with full covariances. docs/emissions.md explains the settings.
kind: full
components: 2
variance_floor: 0.01
variance_smoothing: 0.0
covariance_smoothing: 100.0
min_occupancy: 3.0
split_occupancy: 100.0
