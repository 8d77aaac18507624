# A baseline: both patterns are stretched evenly, and compared frame by frame.
defaults: [default, _self_]
alignment: linear
