"""avg@k and pass@k on held-out sets, and reports on runs."""
