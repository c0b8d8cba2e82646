"""The normal prior of the coefficients, block by block, and the priors of its hyperparameters."""
