"""The problems that need no download, each with its reward or its game."""
