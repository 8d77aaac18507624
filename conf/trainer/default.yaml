# One process, on a CUDA device if there is one.
accelerator: auto  # or cpu, cuda, mps
devices: 1  # processes on each node, joined by DDP
num_nodes: 1
precision: 32-true  # or bf16-mixed or 16-mixed, for gradient training
progress: true
