"""Finds the steps, hinges and products that a response depends on. It knows nothing of estimands."""
