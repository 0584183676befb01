"""The simulation designs of the five papers, seeded, with their true values."""

from torchcal.datasets.designs import Simulation, late, model_assisted, multi_valued, propensity, sensitivity

__all__ = ["Simulation", "late", "model_assisted", "multi_valued", "propensity", "sensitivity"]
