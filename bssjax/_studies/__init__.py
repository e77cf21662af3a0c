"""Monte Carlo studies, bounds and error bars."""
