"""The posterior of the whole model, with A integrated out: its density, and draws from it."""
