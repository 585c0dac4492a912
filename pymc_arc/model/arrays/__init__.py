"""Read a model that was built from plain arrays."""
