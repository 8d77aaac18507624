"""One hidden Markov model over any sequences."""
