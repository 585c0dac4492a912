"""Studies: questions about a bandit that leave it unchanged.

They are simulation, planned experiments, replay of a log, comparison of posteriors, plots and the
report.
"""
