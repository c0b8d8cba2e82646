"""Baseline hazards as plain data, and how joint draws turn them into curves."""
