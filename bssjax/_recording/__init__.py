"""A user's array made ready for fitting."""
