"""Seconds a step and peak memory, against TRL. See docs/performance.md."""
