"""Tools, games and the turns of an episode."""
