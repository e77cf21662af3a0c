"""The one loop that runs every algorithm, and its derivatives."""
