"""The posterior of a latent Gaussian model, from the sums of its likelihood and its prior.

The folders follow the method, and each uses only those before it:

factors       The posterior precision H, factorised.
laplace       The mode of the coefficients W at given hyperparameters θ.
corrections   What Laplace's method gets wrong there, put right.
integration   Quadrature over θ, and the mixture of Gaussians that results.
sampling      NUTS, which starts from that mixture.

`run.infer` is the way in, and `result` what comes out. methods/index.md has the notation.
"""
