"""Quadrature over the hyperparameters. See methods/hyperparameters.md."""
