# Add a louder or softer copy of each training recording.
defaults: [none, _self_]
gain_copies: 1
