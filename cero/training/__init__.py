"""The epoch loop, its buffer, checkpoints and tracking."""
