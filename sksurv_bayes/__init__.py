"""Bayesian Cox proportional hazards models for scikit-learn."""
