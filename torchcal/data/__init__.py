"""Turns users' frames and arrays into checked tensors, labels and folds. Nothing here is public."""
