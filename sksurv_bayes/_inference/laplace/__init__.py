"""The mode of the coefficients at given hyperparameters. See methods/laplace.md."""
