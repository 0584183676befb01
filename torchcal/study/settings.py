"""The keyword arguments that all the fit functions share, with their defaults and their validation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypedDict

import torch

from torchcal.errors import DataError, did_you_mean, require_choice, require_seed
from torchcal.inference.solving import DEFAULT_TOLERANCE, MAX_TOLERANCE, read_penalty
from torchcal.learners.search.settings import Search
from torchcal.nn import Learned, Terms
from torchcal.nn.families import FAMILIES
from torchcal.nn.features import feature_map_steps
from torchcal.optim import CrossValidation

# The kinds of model that a fit can have, which are also the keys of a `penalty` dict.
MODEL_TYPES = ("propensity", "treatment", "quantile", "hazard", "outcome")


class EarlierFit:
    """Base class of the results that `propensity=` accepts in place of probabilities."""


class Options(TypedDict, total=False):
    """The keyword arguments that every fit function accepts. All of them are optional.

    Attributes:
        covariates: The variables to adjust for. Give a list of column names, the right-hand side of a formula (such as
            `"age * sex + bs(income, df=4)"`), a data frame, or a matrix (a tensor or an array: dense, sparse or
            memory-mapped). Default: every column of `data` that no other argument uses.
        features: A feature map, which transforms the covariates into the regressors that the models use. Give a
            `torch.nn.Module` (such as `torchcal.nn.Interactions()`) or any function from a batch of covariates to a
            matrix, or give `torchcal.nn.Learned(...)` to train a neural network with cross-fitting. Default: None, so
            that the covariates are the regressors.
        feature_inputs: The data that `features` is applied to, such as text or images, if that is not the covariates.
            The covariates then remain regressors, together with the map's output. Give the name of a text column, a
            sequence of texts or other objects, a mapping of tensors (passed to the map as keyword arguments), a
            map-style `Dataset`, a `DataLoader` with a fixed order, or any form that `covariates` accepts. Default:
            None.
        predictions: Out-of-fold predictions from models of your own, to add to the regressors without a penalty. Give a
            dict of arrays or column names, with one or both of two keys. `"outcome"` holds predicted outcomes, `(n,)`
            or `(n, arms)`. `"propensity"` holds propensity scores, `(n, arms)`, or `(n,)` for the second of two arms.
            Default: None.
        family: The kind of outcome regression: `"gaussian"` (linear), `"binomial"` (logistic) or `"poisson"` (log link,
            for counts). Default: `"auto"`, which is binomial for a 0/1 outcome and gaussian otherwise.
        method: How the models are fitted. `"calibrated"` (the default) fits the propensity scores so that their weights
            balance the regressors, and weights the outcome regressions to match. `"likelihood"` is the usual AIPW with
            the Lasso: a multinomial logistic propensity model and unweighted outcome regressions.
            `"likelihood-grouped"` is `"likelihood"` with one group Lasso over all the arms' outcome regressions, which
            then select the same regressors. `"doubly-calibrated"` also weights the propensity model's loss by the
            outcome's fitted variance, so that the intervals of a logistic or log-linear outcome model hold if either
            model is right. `"balancing"` fits one propensity model that balances two arms against each other, the
            just-identified covariate balancing propensity score (CBPS), and weights the outcome regressions. The
            intervals of `"balancing"` need a correct propensity model.
        refit: Whether to refit each model without a penalty on the regressors that its Lasso selected. Default: False.
        penalty: The strength of the Lasso penalty. Give a `torchcal.CrossValidation(...)` to choose it from the data,
            or a number to fix it (0 for no penalty). A number is the λ of the papers, for regressors scaled to variance
            1. To set it by model, give a dict of either with any of the keys `"propensity"`, `"outcome"`, `"treatment"`
            (in `fit_late`), `"hazard"` (the Cox models of `fit_survival`) and `"quantile"` (in a sensitivity analysis).
            Default, also for a key that is left out: `CrossValidation()`. Under `method="doubly-calibrated"`, the
            propensity model's loss, and so its λ, is on the scale of the outcome's variance.
        constraint: How the propensity model's coefficients are constrained when they are penalized. `"reference"` (the
            default) sets those of a reference arm to zero, which the papers call one-to-zero. `"sum"` makes them sum to
            zero over the arms.
        variance: How standard errors and intervals are computed. `"adjusted"` (the default) corrects the residuals for
            each row's leverage on the fitted models, and its intervals and tests allow for few events, few clusters and
            skew. `"plugin"` is the papers' formula, with normal intervals and chi-squared tests.
        propensity: Treatment probabilities to use instead of fitting a propensity model. Give a result of
            `fit_propensity` on the same rows, or known probabilities, as in a randomized trial: a number, a vector or a
            column name for the second of two arms, or a matrix with a column for each arm. Propensity scores that
            another model estimated belong in `predictions`. Default: None, to fit the model.
        unpenalized: The names or indices of regressors to leave unpenalized, so that every model keeps them. With
            `method="calibrated"`, the weights balance these regressors exactly. Default: None.
        sample_weights: Sampling weights, as a column name or a vector. The weights' scale has no effect, and a weight
            of 0 drops the row. Default: None, for equal weights.
        clusters: Each row's cluster, as a column name or a vector of labels. Standard errors then allow the rows of a
            cluster to be correlated. Default: None, for independent rows.
        strata: Each row's stratum in a stratified survey, as a column name or a vector of labels. Standard errors then
            count only the variation between the clusters (or rows) within each stratum. Equal cluster labels in two
            strata are two clusters. Rows that the fit leaves out still count in their stratum's size. Default: None.
        missing: What to do about missing values in the covariates. `"raise"` (the default) raises an error,
            `"indicator"` fills them in and adds a regressor that flags them, and `"drop"` drops their rows.
        process_group: A `torch.distributed` process group, for fitting to data that is spread over several processes.
            Each process makes the same call with its own rows. Default: None.
        seed: A non-negative integer that fixes the random choices: the folds, the term search (see `search`) and the
            training of `Learned` features. Default: 0.
        device: The torch device to compute on, such as `"cpu"`, `"cuda"` or an accelerator's index. Default: the
            covariates' device if they are a tensor, and otherwise the CPU.
        dtype: The precision of the matrix of regressors: `torch.float64` (the default), or `torch.float32`, which
            halves that matrix's memory. On Apple's MPS devices it is always float32.
        progress: Whether to show progress bars: True or False. Default: None, which shows a bar only for long work, on
            a terminal or in a notebook.
        tolerance: The convergence tolerance of each final fit: the largest violation of the optimality (KKT)
            conditions, relative to λ_max, the smallest penalty that selects no regressor. Fits along a path of
            penalties use 1,000 times this value. The tolerance must be positive, and 1e-3 at the most. Default: 1e-7.
        event: The level of a two-level outcome that counts as 1, or in `fit_survival` the status code of the event of
            interest. Default: None. The later of two text levels (in alphabetical order, or in an ordered categorical's
            order) then counts as 1, and the summary says which level is the event.
        search: Whether to look for nonlinear terms and interactions that the models lack. None (the default) checks the
            finished fit for such terms, and warns if they may bias the estimate. True or `torchcal.Search(...)` adds
            such terms to the regressors before the fit, or adds a ridge-regression prediction as a regressor. False
            does neither. With None, if `features` is a neural network, the ridge-regression prediction is also added
            when the marginal likelihood favours it, unless the outcome's penalty is a number.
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
    strata: Any
    missing: str
    process_group: "torch.distributed.ProcessGroup | None"
    seed: int
    device: torch.device | str | int | None
    dtype: torch.dtype | None
    progress: bool | None
    tolerance: float
    event: Any
    search: bool | Search | None


# The allowed values of each option that has only a few. The first is the default.
_CHOICES: dict[str, tuple[Any, ...]] = {
    "family": ("auto", *FAMILIES),
    "method": ("calibrated", "likelihood", "likelihood-grouped", "doubly-calibrated", "balancing"),
    "refit": (False, True),
    "constraint": ("reference", "sum"),
    "variance": ("adjusted", "plugin"),
    "missing": ("raise", "indicator", "drop"),
    "progress": (None, True, False),
}


@dataclass(frozen=True, eq=False)
class Settings:
    """The options that don't refer to data, validated and with their defaults filled in.

    A field with the name of a keyword in `Options` holds that keyword's value, except as noted here.

    Attributes:
        penalties: The penalty of each model type: a number, or how to cross-validate one.
        search: The settings of the term search, or None if no terms are to be added.
        bias_check: Whether to check the finished fit for terms that it lacks.
        separate_ridge_prediction: Whether the ridge-regression prediction runs as a learner of its own. The prediction
            runs alone by default for a network's features, and when a learned feature map is combined with the term
            search. Otherwise it runs only as part of the term search.
        small_sample_intervals: Whether intervals and tests allow for a small sample. They do under the adjusted
            variance, except in a fit from a file that was saved with normal intervals.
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
    bias_check: bool = False
    separate_ridge_prediction: bool = False
    small_sample_intervals: bool = False

    @property
    def tries_ridge_prediction(self) -> bool:
        """Whether a ridge regression of the outcome is fitted, even if its prediction is then dropped."""
        return self.separate_ridge_prediction or (self.search is not None and self.search.smooth)

    @property
    def calibrated(self) -> bool:
        """Whether the weights are fitted for balance and the regressions are weighted, unlike in a likelihood fit."""
        return self.method not in ("likelihood", "likelihood-grouped")


def read_settings(options: Mapping[str, Any]) -> Settings:
    """Validate the keyword arguments of a fit function, and fill in their defaults."""
    for name in options:
        if name not in Options.__annotations__:
            raise TypeError(f"Unexpected keyword {name!r}.{did_you_mean(name, Options.__annotations__)}")
    values = {name: options.get(name, choices[0]) for name, choices in _CHOICES.items()}
    for name, value in values.items():
        require_choice(name, value, _CHOICES[name])
    require_choice("dtype", options.get("dtype"), (None, torch.float64, torch.float32))
    seed = require_seed(options.get("seed", 0))
    tolerance = options.get("tolerance", DEFAULT_TOLERANCE)
    if not isinstance(tolerance, Real) or not 0 < float(tolerance) <= MAX_TOLERANCE:
        raise DataError(f"tolerance={tolerance!r} must be a positive number, {MAX_TOLERANCE} at the most.")
    features = options.get("features")
    if isinstance(features, type) or not (isinstance(features, Learned | None) or callable(features)):
        raise DataError("features must be an instance of torch.nn.Module or of torchcal.nn.Learned, or a function.")
    if options.get("feature_inputs") is not None and features is None:
        raise DataError("feature_inputs was given without features. Pass the module that maps them.")

    penalty = options.get("penalty")
    penalty_by_type = penalty if isinstance(penalty, Mapping) else dict.fromkeys(MODEL_TYPES, penalty)
    for model_type in penalty_by_type:
        if model_type not in MODEL_TYPES:
            raise DataError(
                f"penalty has the key {model_type!r}.{did_you_mean(model_type, MODEL_TYPES)} Use keys among "
                f"{MODEL_TYPES}."
            )
    penalties = {model_type: read_penalty(penalty_by_type.get(model_type)) for model_type in MODEL_TYPES}
    search = _read_search(options)
    bias_check = options.get("search") is not False
    cross_validated = isinstance(penalties["outcome"], CrossValidation)
    if search:
        separate_ridge_prediction = search.smooth and isinstance(features, Learned)
    else:
        separate_ridge_prediction = bias_check and cross_validated and _is_network(features)
    values |= {"seed": seed, "tolerance": float(tolerance)}
    return Settings(
        **values,
        penalties=penalties,
        search=search,
        bias_check=bias_check,
        separate_ridge_prediction=separate_ridge_prediction,
        small_sample_intervals=values["variance"] == "adjusted",
    )


def _is_network(features: object) -> bool:
    """Return whether `features` is a network or a function, as opposed to None or a map with named terms."""
    if isinstance(features, torch.nn.Module):
        return feature_map_steps(features) is None and not isinstance(features, Terms)
    return features is not None


def _read_search(options: Mapping[str, Any]) -> Search | None:
    """Return the settings of the term search, or None if the argument `search` does not ask for one."""
    search = options.get("search")
    if not isinstance(search, bool | Search | None):
        raise DataError(f"search={search!r} is not an option. Use None, True, False or torchcal.Search(...).")
    if search is True:
        return Search()
    return search or None
