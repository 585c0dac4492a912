"""Read the user's graph: arms, inputs, outcomes and reward."""
