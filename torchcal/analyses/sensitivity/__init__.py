"""Bounds under unmeasured confounding."""
