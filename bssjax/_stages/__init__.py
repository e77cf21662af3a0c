"""The stages from samples to a model, each a pure function of NumPy or JAX arrays."""
