"""Treatment effects from observational data with many covariates, by regularized calibrated estimation."""

from torchcal import datasets, inference, nn, optim
from torchcal.analyses.did.fit import DidFit, fit_did
from torchcal.analyses.effects import EffectsFit, MeanFit, fit_effects, fit_mean
from torchcal.analyses.fit import Fit
from torchcal.analyses.late.fit import LateFit, fit_late
from torchcal.analyses.projection.result import Projection
from torchcal.analyses.propensity import PropensityFit, fit_propensity
from torchcal.analyses.result import load
from torchcal.analyses.sensitivity.result import EffectsSensitivity, MeanSensitivity, Sensitivity
from torchcal.analyses.subgroups import SubgroupFit, fit_subgroups
from torchcal.analyses.survival.fit import SurvivalFit, fit_survival
from torchcal.diagnostics.balance import Balance
from torchcal.errors import (
    BiasWarning,
    ConvergenceError,
    DataError,
    OverlapError,
    OverlapWarning,
    TorchcalError,
    TorchcalWarning,
    TuningWarning,
    WeakInstrumentWarning,
)
from torchcal.estimates.combining import stack
from torchcal.estimates.estimates import Estimates, JointTest
from torchcal.estimates.pooling import Pooled, pool
from torchcal.estimates.robust import ConfidenceSet
from torchcal.inference.influence import aipw_scores, late_scores
from torchcal.learners.search.settings import Search
from torchcal.optim import CrossValidation
from torchcal.study.settings import Options

__version__ = "0.1.0"

__all__ = [
    "Balance",
    "BiasWarning",
    "ConfidenceSet",
    "ConvergenceError",
    "CrossValidation",
    "DataError",
    "DidFit",
    "EffectsFit",
    "EffectsSensitivity",
    "Estimates",
    "Fit",
    "JointTest",
    "LateFit",
    "MeanFit",
    "MeanSensitivity",
    "Options",
    "OverlapError",
    "OverlapWarning",
    "Pooled",
    "Projection",
    "PropensityFit",
    "Search",
    "Sensitivity",
    "SubgroupFit",
    "SurvivalFit",
    "TorchcalError",
    "TorchcalWarning",
    "TuningWarning",
    "WeakInstrumentWarning",
    "__version__",
    "aipw_scores",
    "datasets",
    "fit_did",
    "fit_effects",
    "fit_late",
    "fit_mean",
    "fit_propensity",
    "fit_subgroups",
    "fit_survival",
    "inference",
    "late_scores",
    "load",
    "nn",
    "optim",
    "pool",
    "stack",
]
