"""Exact posteriors: one module per conjugate family, and their product."""
