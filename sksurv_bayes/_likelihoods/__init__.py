"""Value, gradient and Hessian of each model's log likelihood, on plain arrays."""
