"""Encodes, maps and standardizes covariates, and deals folds."""
