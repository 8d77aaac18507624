# The one nearest template decides.
defaults: [default, _self_]
neighbours: 1
