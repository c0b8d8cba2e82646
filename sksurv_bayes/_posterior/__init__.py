"""Moments, quantiles and draws of a posterior, whichever method made it."""
