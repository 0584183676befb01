"""From a call's arguments to checked rows and regressors."""
