# Lattice-free MMI for a network from waves to scores, which learns its own scale.
defaults: [none, _self_]
name: mmi
epochs: 4
acoustic_scale: 1.0
