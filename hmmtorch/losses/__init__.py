"""Training losses, from scores and graphs."""
