"""Reads the columns of users' frames and vectors."""
