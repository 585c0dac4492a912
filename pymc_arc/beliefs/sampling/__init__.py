"""Posteriors held as weighted draws."""
