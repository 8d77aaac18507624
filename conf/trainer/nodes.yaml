# Two nodes of four GPUs, started by srun or torchrun. They share the run folder and the cache.
defaults: [gpus, _self_]
num_nodes: 2
