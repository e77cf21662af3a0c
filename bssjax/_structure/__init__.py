"""Samples in order: the model on the coefficients of a lapped transform. See docs/structure.md."""
