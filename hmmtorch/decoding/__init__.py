"""Recognition, alignment, N-best lists and error rates."""
