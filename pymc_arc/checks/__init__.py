"""What is audited before it is trusted: means, tails, fits and surprising outcomes."""
