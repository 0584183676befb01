"""The mathematics: weights, regressions, influence functions, variances and bounds."""
