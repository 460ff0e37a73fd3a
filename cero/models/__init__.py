"""Finding a model, and reading what is known of it before its weights load."""
