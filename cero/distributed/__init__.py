"""Starting ranks, and the few things that they do together."""
