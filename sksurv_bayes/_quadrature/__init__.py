"""Adaptive Gauss-Hermite quadrature of a log density. It knows no model."""
