"""The beam search, its lattices, and the `Decoder` around it."""
