"""Posteriors held as a Gaussian that is matched to the log-density."""
