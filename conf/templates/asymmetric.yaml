# Each frame of the recording is used once; the template stays, steps or skips.
defaults: [default, _self_]
step: asymmetric
