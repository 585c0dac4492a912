"""Policies: the rules that turn a posterior into the choice of an arm.

A policy sees a belief through its protocol, and never sees which family the posterior is of.

To follow ARC, start with ``rule.py``, which computes the score α = f + W L. It takes L from
``premium.py`` and W from ``horizon.py``. ``arc.py`` has the public class that feeds it.
"""
