"""Graphs, the kernels that run on them, and their back ends."""
