"""Tools, games, agents and the endpoint that agents call."""
