"""What earlier releases left behind: their import paths, checkpoint formats, readings of data and defaults."""
