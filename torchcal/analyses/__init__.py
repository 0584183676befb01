"""The fit functions, their results, and the judgement of a finished fit. `torchcal` exports what is public."""
