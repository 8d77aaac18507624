"""Recognition from a few examples by dynamic time warping."""
