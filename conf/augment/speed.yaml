# Add a slower and a faster copy of each training recording.
defaults: [none, _self_]
speeds: [0.9, 1.1]
