"""Estimate any linear functional of a regression: calibrated weights, a matched regression, and a debiased estimate.

The fit functions run on the same code. The manual's page "Build your own estimator" goes from the formula to a program.
"""

from torchcal.inference.calibration import Weights, calibrate
from torchcal.inference.debiasing import debias
from torchcal.inference.functional import Functional
from torchcal.inference.regression import Regression, regress
from torchcal.inference.sample import Sample

__all__ = ["Functional", "Regression", "Sample", "Weights", "calibrate", "debias", "regress"]
