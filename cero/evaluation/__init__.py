"""avg@k, pass@k and the mean reward on held-out sets."""
