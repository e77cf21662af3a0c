"""The front door: checks input, chooses, and runs the core from the host."""
