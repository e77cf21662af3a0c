"""Model and samples in, posterior and statistics out."""
