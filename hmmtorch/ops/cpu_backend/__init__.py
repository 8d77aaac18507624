"""The ops on a CPU, as Numba kernels. `dispatch` is the way in."""
