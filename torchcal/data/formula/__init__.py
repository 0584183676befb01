"""Reads and evaluates formulas."""
