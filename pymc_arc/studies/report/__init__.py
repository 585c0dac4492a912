"""One page that says how an experiment came out, for a reader who knows no statistics."""
