"""Plots, and a run's HTML report."""
