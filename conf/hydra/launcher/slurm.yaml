# Each job of a sweep as a SLURM job with a task and a GPU for each of trainer.devices.
# Needs `pip install 'hmmtorch[cluster]'`.
defaults: [submitit_slurm, _self_]
partition: null
timeout_min: 240
nodes: ${trainer.num_nodes}
tasks_per_node: ${trainer.devices}
gpus_per_node: ${trainer.devices}
cpus_per_task: 4
mem_gb: 16
