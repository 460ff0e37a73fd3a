"""What an update is made of: the buffer, baselines, replay and carried responses."""
