# Each job of a sweep as a SLURM job with one GPU. Needs `pip install 'hmmtorch[cluster]'`.
defaults: [submitit_slurm, _self_]
partition: null
timeout_min: 240
gpus_per_node: 1
cpus_per_task: 4
mem_gb: 16
