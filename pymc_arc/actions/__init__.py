"""What may be chosen where the arms cannot be listed, and the candidates of a round."""
