# Two processes on a CPU, over gloo.
defaults: [default, _self_]
accelerator: cpu
devices: 2
