"""Read the user's graph: arms, inputs, outcomes, reward, and which parts are affine."""
