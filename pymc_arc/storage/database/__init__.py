"""Keep a bandit in a database that many processes share. It needs the `database` extra.

From the bottom up: ``urls.py``, ``connections.py`` and ``database.py`` reach the database;
``tables.py`` and ``schema.py`` lay it out; ``rows.py``, ``log.py`` and ``snapshots.py`` read and
write one bandit's rows; ``follower.py`` keeps a process in step with them; and ``connect.py``
starts it.
"""
