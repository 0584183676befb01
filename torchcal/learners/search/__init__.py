"""Finds the steps, hinges and products that a response depends on.

Its "tuning designs" are every third set of ACIC 2016, IHDP, the 401(k) data, and early seeds of the simulations in
benchmarks/studies/raw_designs.py.
"""
