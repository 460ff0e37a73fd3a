"""Comparing allocators without a model."""
