# Minimum classification error.
defaults: [none, _self_]
name: mce
epochs: 6
