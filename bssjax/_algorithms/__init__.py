"""The algorithms: each is an `init` and a `step` that the one loop runs."""
