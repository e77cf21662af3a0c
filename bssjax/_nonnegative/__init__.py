"""Sources that cannot be negative, and may sum to 1. docs/nonnegative.md has the model."""
