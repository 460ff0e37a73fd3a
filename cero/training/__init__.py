"""Starting a run, the epoch loop and its steps."""
