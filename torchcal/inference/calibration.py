"""Calibrated weights: the Riesz representer of a functional, fitted so that the regressors balance."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchcal.diagnostics.balance import Balance, BalanceTable, weight_statistics
from torchcal.errors import Concern, DataError, OverlapError, OverlapWarning, require_choice
from torchcal.inference.functional import Functional
from torchcal.inference.model_fitter import ModelFitter
from torchcal.inference.models import Model, ModelId
from torchcal.inference.sample import Sample, numbered_names
from torchcal.nn import GaussianLoss, LinearModel, PoissonLoss
from torchcal.optim import CrossValidation
from torchcal.optim.riesz import RieszObjective
from torchcal.runtime.batching import run
from torchcal.runtime.calls import public_computation

# Decides an error: before fitting, `calibrate` checks that some weights can reach the sums that the functional asks
# for. A sum below this share of the largest is taken as 0, since it is the rounding error of terms that cancel.
_RELATIVE_ROUNDING = 1e-6
DEFAULT_PENALTY = CrossValidation()


async def solve_calibration(
    model_fitter: ModelFitter,
    model_id: ModelId,
    outputs: list[str],
    functional: Functional,
    *,
    linear: bool = False,
    base_weight: Tensor | None = None,
) -> Model:
    """Fit the linear predictor η of a functional's weights.

    Args:
        model_fitter: The rows, regressors and penalty.
        model_id: Which of a fit's models this is.
        outputs: A name for each column of the masses.
        functional: A functional with a source, and with masses `(n, outputs)` on the fitter's rows, in the form that
            `Functional._for_sample` gives.
        linear: Whether the weights are η itself. Otherwise they are exp η.
        base_weight: A known factor `(n,)` of both the weights and the mass.
    """
    assert functional._source is not None
    (mass, _), *other_terms = functional._terms
    objective = partial(RieszObjective, source=functional._source, elsewhere=other_terms)
    return await model_fitter.fit(
        model_id, outputs, GaussianLoss() if linear else PoissonLoss(), mass, base_weight, objective
    )


@dataclass(frozen=True, eq=False, repr=False)
class Weights:
    """Calibrated weights, with their model and the balance that they reach. `calibrate` returns this class.

    Attributes:
        values: Each row's weight, without its sample weight: `(n,)`, or `(n, k)` for k functionals. Rows outside the
            source (the rows whose response is used) have weight 0. The sample's mean of `values * y` is the weighting
            estimate of the functional.
    """

    values: Tensor
    _sample: Sample
    _model: Model
    _balance: BalanceTable
    # Each weight is the sum of `_fixed_part` `(n, 1)`, which is 1 under the logit link and otherwise 0, and
    # `_fitted_part` `(n, k)`, whose derivative in η is `_curvature`. The fitted part represents `_fitted_functional`.
    _fitted_functional: Functional
    _fixed_part: Tensor
    _fitted_part: Tensor
    _curvature: Tensor

    @property
    def model(self) -> LinearModel:
        """A torch module that gives the linear predictor η `(rows, k)` for regressors in the units of `x`."""
        return self._model.as_module(self.values)

    def balance(self) -> Balance:
        """Measure how well the weights balance the regressors.

        A difference is a regressor's weighted mean in the source rows, minus its mean weighted by the functional's
        mass, in standard deviations. If the mass sums to 0, as a slope's does, the differences are relative to the
        largest one before weighting.

        Returns:
            A `Balance`, with each regressor's difference before and after weighting, and the effective sample size.
        """
        return Balance(self._balance)


@public_computation
def calibrate(
    sample: Sample, functional: Functional, *, link: str = "exp", penalty: float | CrossValidation = DEFAULT_PENALTY
) -> Weights:
    """Fit weights on the source rows, under which the regressors have the sums that the functional asks for.

    The linear predictor η minimizes the sample's mean of `source · Ψ(η(x)) − mass · η(at)`, plus a Lasso penalty. The
    weight is the derivative Ψ′(η) (Tan 2017, for a mean under one treatment).

    Args:
        sample: The rows and regressors.
        functional: The estimand. The functional's source is the rows that get weights, and its mass is how much each
            row counts.
        link: `"exp"`, for the weights exp η, as in entropy balancing; `"logit"`, for 1 + exp η, the inverse of a
            logistic propensity score; or `"identity"`, for η itself, which may be negative, as a slope needs.
        penalty: How to cross-validate the penalty; or a number λ, which multiplies the L1 norm of the coefficients of
            the standardized regressors. The loss grows with the mass, so a mass twice as large needs twice the λ.

    Returns:
        The weights, with their model and the balance that they reach. An `OverlapWarning` is given if the balance is
        poor, or if a few rows carry most of the weight.

    Raises:
        DataError: If an argument is invalid, the functional's shapes don't match the sample, or no weights of this link
            can sum to the total mass.
        OverlapError: If the loss has no minimum, because no weights reach the balance that the penalty asks for.
        ConvergenceError: If the solver stalls before it reaches its tolerance.
    """
    if not isinstance(sample, Sample) or not isinstance(functional, Functional):
        raise DataError("calibrate takes a Sample and a Functional, as in calibrate(Sample(x), Functional(treated)).")
    with sample._sampling.sums.propagate_errors():
        require_choice("link", link, ("exp", "logit", "identity"))
        is_matrix = any(mass.ndim == 2 for mass, _ in functional._terms)
        functional = functional._for_sample(sample)
        assert functional._source is not None
        source = functional._source.unsqueeze(1)
        required_sums = functional._required_sums(sample)
        abs_mass = functional._absolute_mass()
        weighted_mass = abs_mass * sample._sampling.weight.unsqueeze(1)
        total, squares = sample._sampling.sums.totals(weighted_mass.sum(0), weighted_mass.square().sum(0))
        _require_reachable(sample, source, required_sums, total, link)
        model_fitter = replace(sample._model_fitter(penalty, functional._fold_groups()), may_saturate=True)
        if link == "logit" and sample._sampling.sums.total((source & (abs_mass < 1)).sum()):
            remedy = "use link='exp', since 'logit' gives weights above 1 to source rows whose mass is below 1"
            model_fitter = replace(model_fitter, messages=replace(model_fitter.messages, overlap_remedy=remedy))

    (mass, _), *other_terms = functional._terms
    fixed = source.to(mass) if link == "logit" else torch.zeros_like(mass[:, :1])
    fitted_functional = functional._with_terms([(mass - fixed, None), *other_terms])
    names = numbered_names("source", len(required_sums))
    model_id = ModelId("calibration", "propensity", None, None)
    model = run(solve_calibration(model_fitter, model_id, names, fitted_functional, linear=link == "identity"))
    predictor = sample._regressors.design.predict(model.coef)
    fitted = (predictor if link == "identity" else predictor.exp()).where(source, 0)
    curvature = source.to(mass) if link == "identity" else fitted

    values = fixed + fitted
    table = _balance_table(sample, source, values, required_sums, names)
    for concern in _overlap_concerns(table, total**2 / squares, model_fitter.messages.overlap_remedy):
        concern.warn()
    return Weights(
        values if is_matrix else values[:, 0], sample, model, table, fitted_functional, fixed, fitted, curvature
    )


def _require_reachable(
    sample: Sample, source: Tensor, required_sums: np.ndarray, total_abs_mass: np.ndarray, link: str
) -> None:
    """Raise if, at any penalty, weights of this link can't give the design's columns the `required_sums`."""
    sampling, scaling = sample._sampling, sample._regressors.scaling
    source_share = float(sampling.mean(source.to(sampling.weight)))
    mean_mass = required_sums[:, 0] / sampling.n
    if not source_share:
        raise DataError("source marks no row that has a positive sample weight. Check the condition for source.")
    if not np.isfinite(required_sums).all():
        raise DataError("at holds NaN or infinity. Every value must be finite, even in rows that have no mass.")
    largest = np.abs(required_sums).max(1)
    rounding = _RELATIVE_ROUNDING * largest
    if (largest <= 100 * torch.finfo(sample._regressors.design.dtype).eps * total_abs_mass).any():
        raise DataError("The mass is 0 in every row, or its terms cancel, so the functional is 0. Check mass and at.")
    for j in np.flatnonzero((scaling.scale == 0) & (np.abs(required_sums[:, 1:]) > rounding[:, None]).any(0)):
        raise OverlapError(
            f"Column {scaling.names[j]!r} is constant in x, but has another value in the argument at, which no "
            "weights can balance. In at, leave that column as it is in x."
        )
    if link != "identity" and (mean_mass <= rounding / sampling.n).any():
        raise DataError(
            f"link={link!r} gives positive weights, which can't reach a mass whose mean is {mean_mass.min():z.4f}. "
            "Use link='identity'."
        )
    if link == "logit" and (mean_mass - source_share <= rounding / sampling.n).any():
        raise DataError(
            f"link='logit' gives every source row a weight above 1, so the mean of the mass must exceed the source's "
            f"share of the sample, {source_share:.4g}, and it is {mean_mass.min():.4g}. Use link='exp'."
        )


def _balance_table(
    sample: Sample, source: Tensor, values: Tensor, required_sums: np.ndarray, names: list[str]
) -> BalanceTable:
    """The balance table of the weights `values` `(n, k)`, with a row for each of the k functionals."""
    weight, sums = sample._sampling.weight, sample._sampling.sums
    weighted_sums = sums.total(
        sample._regressors.design.moments(torch.cat([source.to(values), values], dim=1).T * weight)
    )
    before, after = (
        required_sums[:, :1] * weighted_sums[0] / weighted_sums[0, 0] - required_sums,
        weighted_sums[1:] - required_sums,
    )
    total, largest = np.abs(required_sums[:, 0]), np.abs(required_sums).max(1)
    differences = (
        np.stack([before, after], axis=1)
        / np.where(total > _RELATIVE_ROUNDING * largest, total, largest)[:, None, None]
    )
    used = source[:, 0] & (weight > 0)
    sample_weight = weight[used]
    all_rows = [slice(None)]
    with np.errstate(invalid="ignore"):  # A large penalty can leave all of a slope's weights at 0.
        statistics = np.vstack(
            [weight_statistics(all_rows, sample_weight, column, sums) for column in values[used].abs().T]
        )
    return BalanceTable(names, sample._regressors.scaling.names, differences[:, :, 1:], statistics)


def _overlap_concerns(table: BalanceTable, population_sizes: np.ndarray, remedy: str) -> list[Concern]:
    """Warn of poor balance and extreme weights. `population_sizes` has the effective number of rows of each mass."""
    concerns = []
    for row, name in enumerate(table.arms):
        n, _, n_effective, _, share = table.weights[row]
        for j in table.poorly_balanced_terms(row, population_sizes[row])[0][:1]:
            text = (
                f"Poor overlap: after weighting, the mean of {table.terms[j]!r} in the {name} rows is still "
                f"{table.absolute_differences[row, 1, j]:.2f} standard deviations off from the mean that the "
                "functional asks for. The weights do not remove this difference, so the estimate extrapolates."
            )
            concerns.append(Concern(OverlapWarning, "poor_balance", text, f"Try a smaller penalty, or {remedy}."))
        if table.has_extreme_weights(row, n):
            text = (
                f"Extreme weights: the {n:,.0f} rows of the {name} have an effective sample size of "
                f"{n_effective:,.0f}, and one row has {share:.0%} of the weight. The estimate depends on a few rows, "
                "so intervals may be too narrow."
            )
            concerns.append(
                Concern(
                    OverlapWarning,
                    "extreme_weights",
                    text,
                    f"Try a larger penalty, check any sample weights, or {remedy}.",
                )
            )
    return concerns
