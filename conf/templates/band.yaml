# A band of 8 frames on each side of the diagonal.
defaults: [default, _self_]
window: 8
