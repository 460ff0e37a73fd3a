"""Reading problems and SFT examples."""
