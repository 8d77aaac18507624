# Gaussian mixtures with full covariances. docs/emissions.md explains the settings.
defaults: [diagonal, _self_]
kind: full
components: 2
covariance_smoothing: 100.0
split_occupancy: 100.0
