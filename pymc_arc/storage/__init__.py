"""Keep a bandit beyond its process."""
