"""Keep a bandit in a database that many processes share. It needs the `database` extra."""
