"""Rollouts of several turns: with tools, with a game, or through an agent."""
