"""The state that threads share, and the decisions and updates that run on it."""
