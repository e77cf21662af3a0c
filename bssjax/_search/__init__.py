"""The choices that are made on a pilot sample."""
