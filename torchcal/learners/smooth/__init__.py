"""Fits a response whose signal is spread over many columns, by ridge regression on families of smooth functions.

Its "tuning designs" are the search's, and early seeds of those in benchmarks/studies/dense_designs.py.
"""
