# Four GPUs in one machine. Raise schedule.batch_frames to match.
defaults: [default, _self_]
accelerator: cuda
devices: 4
