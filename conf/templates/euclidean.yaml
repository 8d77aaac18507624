# Plain Euclidean distances between frames.
defaults: [default, _self_]
metric: euclidean
