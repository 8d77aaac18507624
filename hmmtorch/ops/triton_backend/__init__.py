"""The ops on CUDA, as Triton kernels. `steps` is the way in."""
