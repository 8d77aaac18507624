"""Confidence and rejection."""
