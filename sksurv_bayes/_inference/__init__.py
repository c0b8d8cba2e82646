"""Posteriors of latent Gaussian models, whichever likelihood they have."""
