"""Check what cannot be taken on trust: means, tails, fits and surprising outcomes.

The checks draw from generators with fixed seeds, so they never move a bandit's own. Unless a
comment says otherwise, their counts and thresholds are round numbers chosen by judgement. More
draws and tighter thresholds catch more, at the cost of time and of false alarms.
"""
