"""PyTensor tooling that knows nothing of bandits."""
