"""Seconds a step and peak memory, against TRL. See docs/reference/performance.md."""
