# One process, on a CUDA device if there is one. Any other argument of Lightning's Trainer can be added.
accelerator: auto  # or cpu, cuda, mps
devices: 1  # on each node, joined by DDP: a count, a list of GPUs, or auto
num_nodes: 1
precision: 32-true  # or 64-true; or bf16-mixed or 16-mixed, for gradient training; auto is bf16-mixed where it is native
progress: true  # a line for each epoch, and Lightning's bar on a terminal
num_workers: 0  # the processes that each DataLoader reads with
