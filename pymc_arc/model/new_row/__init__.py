"""What a pull is in the model: its variables as one more row has them."""
