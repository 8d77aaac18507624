"""The acoustic model, edits to it, and the plain HMM."""
