# Patterns are warped at their own lengths.
defaults: [default, _self_]
length: null
