"""The fit functions, their results, and the influence functions behind them. `torchcal` exports what is public."""
