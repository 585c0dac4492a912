"""Ways to hold a posterior. Each meets the protocol in ``protocol.py``."""
