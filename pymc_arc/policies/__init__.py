"""Rules that turn a belief into a choice. They see its protocol, and never its family."""
