"""Describe what may be chosen where the arms cannot be listed, and propose candidates."""
