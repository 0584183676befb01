"""Estimates, and all that follows from their influence values."""
