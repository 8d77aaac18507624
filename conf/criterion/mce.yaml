# Minimum classification error.
defaults: [none, _self_]
name: mce
epochs: 4
learning_rate: 0.03
rivals: 3
margin: 0.5
