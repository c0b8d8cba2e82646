"""Corrections to Laplace's method at given hyperparameters. See methods/corrections.md."""
