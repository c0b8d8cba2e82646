"""Thin scikit-learn shells on one shared base."""
