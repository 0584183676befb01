"""The keywords that the fit functions share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypedDict

import torch

from torchcal.errors import DataError, require_choice, require_seed, suggest
from torchcal.inference.solving import DEFAULT_TOLERANCE, LOOSEST_TOLERANCE, read_penalty
from torchcal.learners.search.settings import Search
from torchcal.nn import Learned, Terms
from torchcal.nn.families import FAMILIES
from torchcal.nn.features import named_steps
from torchcal.optim import CrossValidation

STAGES = ("propensity", "treatment", "quantile", "hazard", "outcome")


class EarlierFit:
    """Marks the results that `propensity=` takes in place of probabilities."""


class Options(TypedDict, total=False):
    """Keywords of every fit function. Each default comes first.

    Attributes:
        covariates: Every column of `data` with no other role; a list of names; a formula's right side; a frame; or a
            matrix (a tensor or an array: dense, sparse or memory-mapped).
        features: None; a `torch.nn.Module`, or any function, from a batch of covariates to their regressors; or
            `torchcal.nn.Learned(...)`.
        feature_inputs: None; or what `features` is applied to, in place of the covariates, which stay regressors: the
            name of a text column; a sequence of texts or other objects; a mapping of tensors, passed as keywords; a
            map-style `Dataset`; a `DataLoader` in a fixed order; or any form that `covariates` takes.
        predictions: None; or a dict of any model's out-of-fold predictions, as arrays or columns' names. `"outcome"` is
            `(n,)` or `(n, arms)`, and `"propensity"` is `(n, arms)`, or `(n,)` for the last of two. They join the
            regressors, with no penalty.
        family: `"auto"` (binomial for a 0/1 outcome, else gaussian), `"gaussian"`, `"binomial"` or `"poisson"`.
        method: `"calibrated"`; `"likelihood"`; or `"likelihood-grouped"`, with one group Lasso over all the arms'
            outcome models.
        refit: False; or True, to refit the selected regressors without a penalty.
        penalty: `CrossValidation()`; a number, 0 for none; or a dict of either under `"propensity"`, `"treatment"`,
            `"quantile"`, `"hazard"` (the Cox models) and `"outcome"`. A number is the papers' λ, for regressors of
            variance 1.
        constraint: `"reference"` (one-to-zero) or `"sum"` (sum-to-zero), for the propensity model's penalty.
        variance: `"adjusted"`, which corrects for leverage; or `"plugin"`, the papers' formula.
        propensity: None; a result of `fit_propensity` on the same rows; or known probabilities: of the last of two
            arms, as a number, a vector or a column's name, or of every arm, as a matrix. Estimates go in `predictions`.
        unpenalized: None; or names or indices of regressors that carry no penalty. Calibration balances them exactly.
        sample_weights: None; a column's name; or a vector. Their scale has no effect, and 0 drops a row.
        clusters: None; a column's name; or a vector of labels. A cluster's rows may be correlated.
        missing: What to do with missing covariates: `"raise"`; `"indicator"`, to fill them in and flag them; `"drop"`.
        process_group: None; or a `torch.distributed` group whose ranks each pass their own rows.
        seed: 0. It fixes the folds, the search, and the training of a learned map.
        device: That of the covariates, if they are a tensor, and otherwise the CPU.
        dtype: `torch.float64`; or `torch.float32`, which halves the design's memory. On Apple's MPS it is float32.
        progress: None, for a bar when the work is long and a person is watching; True; or False.
        tolerance: 1e-7: the KKT residual of each final fit, relative to λ_max. Paths use 1,000 times as much.
        event: None; or the level of a two-level outcome that counts as 1; or in `fit_survival`, the cause of
            interest.
        search: None, to look for terms that the fit lacks, and warn; True or `Search(...)`, to add them, or a smooth
            score; or False, not to look. With None, a network's features get the smooth score where the evidence
            favours it, unless the outcome's penalty is a number.
    """

    covariates: Any
    features: Callable[..., Any] | Learned | None
    feature_inputs: Any
    predictions: Mapping[str, Any] | None
    family: str
    method: str
    refit: bool
    penalty: float | CrossValidation | Mapping[str, float | CrossValidation] | None
    constraint: str
    variance: str
    propensity: Any
    unpenalized: Sequence[str | int] | str | None
    sample_weights: Any
    clusters: Any
    missing: str
    process_group: "torch.distributed.ProcessGroup | None"
    seed: int
    device: torch.device | str | None
    dtype: torch.dtype | None
    progress: bool | None
    tolerance: float
    event: Any
    search: bool | Search | None


_CHOICES: dict[str, tuple[Any, ...]] = {
    "family": ("auto", *FAMILIES),
    "method": ("calibrated", "likelihood", "likelihood-grouped"),
    "refit": (False, True),
    "constraint": ("reference", "sum"),
    "variance": ("adjusted", "plugin"),
    "missing": ("raise", "indicator", "drop"),
    "progress": (None, True, False),
}


@dataclass(frozen=True, eq=False)
class Settings:
    """The options that don't refer to data, checked and with their defaults filled in.

    Attributes:
        search: How to search for terms to add, if at all.
        check: Whether to look for terms that the finished fit lacks.
        smooth: Whether the smooth score is a learner of its own: by default for a network, and beside a learned map's
            search. Otherwise it is part of the search, if anywhere.
    """

    family: str
    method: str
    refit: bool
    constraint: str
    variance: str
    missing: str
    progress: bool | None
    penalties: dict[str, float | CrossValidation]
    seed: int
    tolerance: float
    search: Search | None = None
    check: bool = False
    smooth: bool = False

    @property
    def calibrated(self) -> bool:
        """Whether each arm has its own propensity model, and regressions are weighted."""
        return self.method == "calibrated"


def read_settings(options: Mapping[str, Any]) -> Settings:
    """Check the keywords."""
    for name in options:
        if name not in Options.__annotations__:
            raise TypeError(f"Unexpected keyword {name!r}.{suggest(name, Options.__annotations__)}")
    chosen = {name: options.get(name, choices[0]) for name, choices in _CHOICES.items()}
    for name, value in chosen.items():
        require_choice(name, value, _CHOICES[name])
    require_choice("dtype", options.get("dtype"), (None, torch.float64, torch.float32))
    seed, tolerance = require_seed(options.get("seed", 0)), options.get("tolerance", DEFAULT_TOLERANCE)
    if not isinstance(tolerance, Real) or not 0 < float(tolerance) <= LOOSEST_TOLERANCE:
        raise DataError(f"tolerance={tolerance!r} must be a positive number, {LOOSEST_TOLERANCE} at the most.")
    features = options.get("features")
    if isinstance(features, type) or not (isinstance(features, Learned | None) or callable(features)):
        raise DataError("features must be an instance of torch.nn.Module or of torchcal.nn.Learned, or a function.")
    if options.get("feature_inputs") is not None and features is None:
        raise DataError("feature_inputs was given without features. Pass the module that maps them.")

    penalty = options.get("penalty")
    given = penalty if isinstance(penalty, Mapping) else dict.fromkeys(STAGES, penalty)
    for stage in given:
        if stage not in STAGES:
            raise DataError(f"penalty has the key {stage!r}.{suggest(stage, STAGES)} Use keys among {STAGES}.")
    penalties = {stage: read_penalty(given.get(stage)) for stage in STAGES}
    search, check = _read_search(options), options.get("search") is not False
    tuned = isinstance(penalties["outcome"], CrossValidation)
    smooth = search.smooth and isinstance(features, Learned) if search else check and tuned and _is_network(features)
    chosen |= {"seed": seed, "tolerance": float(tolerance)}
    return Settings(**chosen, penalties=penalties, search=search, check=check, smooth=smooth)


def _is_network(features: object) -> bool:
    if isinstance(features, torch.nn.Module):
        return named_steps(features) is None and not isinstance(features, Terms)
    return features is not None


def _read_search(options: Mapping[str, Any]) -> Search | None:
    given = options.get("search")
    if not isinstance(given, bool | Search | None):
        raise DataError(f"search={given!r} is not an option. Use None, True, False or torchcal.Search(...).")
    return Search() if given is True else given or None
