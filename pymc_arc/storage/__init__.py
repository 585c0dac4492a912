"""Keep a bandit beyond its process: in a file, or in a ``database`` that processes share.

Both hold the record of events, and beside it a *state*: the posterior's arrays, which spare
learning the events again. ``saving.py`` is the way in for files, and ``database/connect.py`` for
databases.
"""
