# Patterns at their own lengths, in a band of 8 frames on each side of the line between the corners.
defaults: [default, _self_]
length: null
window: 8
window_type: slantedband
