# Add a slower, a faster, a noisy, and a louder or softer copy of each training recording.
defaults: [none, _self_]
speeds: [0.9, 1.1]
noise_copies: 1
gain_copies: 1
