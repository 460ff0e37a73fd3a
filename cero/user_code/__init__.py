"""Loading and calling users' rewards, tools, games and programs."""
