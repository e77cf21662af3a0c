"""Bayesian blind source separation of noisy mixtures."""

__version__ = "0.1.0"
