"""Fit and scoring times beside those of other survival libraries."""
