"""The record of what has happened to a bandit, and the reading of users' data into it.

Begin with ``events.py`` and ``form.py``, which define an event, and ``record.py``, which keeps
events. ``intake.py`` makes them from what users pass, ``reading.py`` turns them into the numbers
that beliefs take, and ``pending.py`` keeps the decisions that have no outcome yet.

A *declaration* is a model together with the arms, outcomes and contexts that a bandit was given. A
record can outlive its declaration, and be read under another.
"""
