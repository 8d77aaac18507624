"""Estimating models by EM: first models, the E-step and its band, and tying."""
