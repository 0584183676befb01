"""Applies `torchcal.inference` to each arm of a study, and collects the weights and scores of all the arms."""
