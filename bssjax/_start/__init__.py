"""A first model, from the data alone."""
