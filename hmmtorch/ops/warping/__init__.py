"""The kernels of dynamic time warping, for each back end. `registered` is the way in."""
