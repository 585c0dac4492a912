"""Questions about a bandit that leave it unchanged: simulation, replay, comparison, plots."""
