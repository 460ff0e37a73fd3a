"""Images by name. Messages, tokens and a run's files hold an image's name, and only the store holds its pixels."""
