"""Scorers: the modules from waves to scores, and the units that they score."""
