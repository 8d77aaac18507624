# A baseline: nothing is stretched, and the shift with the highest correlation counts.
defaults: [default, _self_]
alignment: shift
