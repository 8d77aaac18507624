# Add a noisy copy of each training recording.
defaults: [none, _self_]
noise_copies: 1
