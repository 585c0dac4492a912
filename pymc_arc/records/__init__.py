"""What users hand in, and what is kept of it."""
