"""The layouts of the regressors' matrix, and their products."""
