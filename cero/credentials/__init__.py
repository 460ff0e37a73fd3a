"""Keeping credentials out of what a run writes."""
