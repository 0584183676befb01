"""Treatment effects from observational data with many covariates, by regularized calibrated estimation.

Choose the function by the question that you have:

- `fit_effects`: the average effect of a treatment with two or more arms. Start here.
- `fit_subgroups`: the average effects within each of several groups, and their differences.
- `fit_survival`: the effect on the time to an event, which may be censored.
- `fit_did`: the effect of a treatment that units start at different times, from panel data (difference-in-differences).
- `fit_late`: the effect among compliers, from a binary instrument.
- `fit_mean`: the mean of an outcome that is missing in some rows.
- `fit_propensity`: propensity scores, weights and covariate balance, without an outcome.

Each function takes a data frame and column names, and returns a fit. Print the fit for a summary. The fit's methods,
such as `ate()`, return `Estimates`, whose `tidy()` gives a table with standard errors and confidence intervals.
`help(torchcal.fit_effects)` describes every argument, and so does the help of each other fit function.

`load` reads a saved fit, `stack` joins estimates for joint inference, and `pool` combines them over multiple
imputations. `torchcal.datasets` has simulated data. `torchcal.inference`, `torchcal.nn` and `torchcal.optim` have the
components for building your own estimator.

Examples:
    >>> import numpy as np
    >>> import pandas as pd
    >>> import torchcal as tc
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"x": rng.normal(size=500)})
    >>> data["t"] = rng.binomial(1, 1 / (1 + np.exp(-0.5 * data["x"])))
    >>> data["y"] = 2 * data["t"] + data["x"] + rng.normal(size=500)
    >>> fit = tc.fit_effects(data, outcome="y", treatment="t")
    >>> round(fit.ate().estimate.item())
    2
"""

from torchcal import datasets, inference, nn, optim
from torchcal.analyses.did.fit import fit_did
from torchcal.analyses.did.result import DidFit
from torchcal.analyses.effects import EffectsFit, fit_effects
from torchcal.analyses.fit import Fit
from torchcal.analyses.late.fit import LateFit, fit_late
from torchcal.analyses.mean import MeanFit, fit_mean
from torchcal.analyses.projection.result import Projection
from torchcal.analyses.propensity import PropensityFit, fit_propensity
from torchcal.analyses.result import load
from torchcal.analyses.sensitivity.result import EffectsSensitivity, MeanSensitivity, Sensitivity
from torchcal.analyses.subgroups import SubgroupFit, fit_subgroups
from torchcal.analyses.survival.fit import fit_survival
from torchcal.analyses.survival.result import SurvivalFit
from torchcal.diagnostics.balance import Balance
from torchcal.diagnostics.latex import escape_latex
from torchcal.diagnostics.tables import Table
from torchcal.errors import (
    BiasWarning,
    ConvergenceError,
    DataError,
    Diagnostic,
    OverlapError,
    OverlapWarning,
    TorchcalError,
    TorchcalWarning,
    TuningWarning,
    WeakInstrumentWarning,
)
from torchcal.estimates.combining import stack
from torchcal.estimates.estimates import Estimates
from torchcal.estimates.pooling import Pooled, pool
from torchcal.estimates.robust import ConfidenceSet
from torchcal.estimates.testing import JointTest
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
    "Diagnostic",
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
    "Table",
    "TorchcalError",
    "TorchcalWarning",
    "TuningWarning",
    "WeakInstrumentWarning",
    "__version__",
    "aipw_scores",
    "datasets",
    "escape_latex",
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
