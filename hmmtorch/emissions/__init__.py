"""Output distributions: feature vectors to state scores."""
