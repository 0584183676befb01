"""Calibrated weights: the Riesz representer of a functional, fitted so that the regressors balance."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchcal.diagnostics.balance import Balance, BalanceTable, weight_statistics
from torchcal.errors import Concern, DataError, OverlapError, OverlapWarning, require_choice
from torchcal.inference.functional import Functional
from torchcal.inference.models import Identity, Model
from torchcal.inference.sample import Sample, numbered
from torchcal.inference.stage import Stage
from torchcal.nn import GaussianLoss, LinearModel, PoissonLoss
from torchcal.optim import CrossValidation
from torchcal.optim.riesz import RieszObjective
from torchcal.runtime.calls import computation

# Sums below this share of the largest are taken as 0, since such sums are the rounding error of terms that cancel.
_ROUNDING = 1e-6
DEFAULT_PENALTY = CrossValidation()


def solve_calibration(
    stage: Stage,
    identity: Identity,
    outputs: list[str],
    functional: Functional,
    *,
    linear: bool = False,
    base_weight: Tensor | None = None,
) -> Model:
    """Fit the model η of a functional's weights, which are exp η, or η itself if `linear`.

    Args:
        functional: With a source, and with masses `(n, outputs)` on the stage's rows, as `Functional._on` gives.
        base_weight: A known factor `(n,)` of both the weights and the mass.
    """
    assert functional._source is not None
    (mass, _), *elsewhere = functional._terms
    objective = partial(RieszObjective, source=functional._source, elsewhere=elsewhere)
    return stage.fit(identity, outputs, GaussianLoss() if linear else PoissonLoss(), mass, base_weight, objective)


@dataclass(frozen=True, eq=False, repr=False)
class Weights:
    """The result of `calibrate`.

    Attributes:
        values: Each row's weight, without its sample weight: `(n,)`, or `(n, k)` for k functionals. Rows outside the
            source have weight 0. The sample's mean of `values * y` is the weighting estimate of the functional.
    """

    values: Tensor
    _sample: Sample
    _model: Model
    _balance: BalanceTable
    # Each weight is a `_fixed` part `(n, 1)`, which is 1 under the logit link and otherwise 0, plus a `_fitted` part
    # `(n, k)` whose derivative in η is `_curvature`. `_remainder` is the functional that the fitted part represents.
    _remainder: Functional
    _fixed: Tensor
    _fitted: Tensor
    _curvature: Tensor

    @property
    def model(self) -> LinearModel:
        """A torch module that gives the linear predictor η `(rows, k)` for regressors in the units of `x`."""
        return self._model.as_module(self.values)

    def balance(self) -> Balance:
        """The regressors' weighted means in the source, less their means under the mass, in standard deviations.

        If the mass sums to 0, as a slope's does, the differences are relative to the largest one before weighting.
        """
        return Balance(self._balance)


@computation
def calibrate(
    sample: Sample, functional: Functional, *, link: str = "exp", penalty: float | CrossValidation = DEFAULT_PENALTY
) -> Weights:
    """Fit weights on the source rows, under which the regressors have the sums that the functional asks for.

    The linear predictor η minimizes the sample's mean of `source · Ψ(η(x)) − mass · η(at)`, plus a Lasso penalty. The
    weight is the derivative Ψ′(η) (Tan 2017, for a mean under one treatment).

    Args:
        sample: The rows and regressors.
        functional: The estimand.
        link: `"exp"`, for the weights exp η, as in entropy balancing; `"logit"`, for 1 + exp η, the inverse of a
            logistic propensity score; or `"identity"`, for η itself, which may be negative, as a slope needs.
        penalty: How to cross-validate the penalty; or a number λ, which multiplies the L1 norm of the coefficients of
            the standardized regressors. The loss grows with the mass, so a mass twice as large needs twice the λ.

    Returns:
        The weights, with their model and the balance that they reach. An `OverlapWarning` says if the balance is poor,
        or if a few rows carry the weight.

    Raises:
        DataError: If the functional's shapes don't match the sample, or the link can't reach its total mass.
        OverlapError: If the loss has no minimum, because no weights reach the balance that the penalty asks for.
    """
    if not isinstance(sample, Sample) or not isinstance(functional, Functional):
        raise DataError("calibrate takes a Sample and a Functional, as in calibrate(Sample(x), Functional(treated)).")
    with sample._sampling.sums.together():
        require_choice("link", link, ("exp", "logit", "identity"))
        several = any(mass.ndim == 2 for mass, _ in functional._terms)
        functional = functional._on(sample)
        assert functional._source is not None
        source, wanted = functional._source.unsqueeze(1), functional._column_sums(sample)
        sizes = functional._sizes()
        weighted = sizes * sample._sampling.weight.unsqueeze(1)
        total, squares = sample._sampling.sums.totals(weighted.sum(0), weighted.square().sum(0))
        _require_reachable(sample, source, wanted, total, link)
        stage = replace(sample._stage(penalty, functional._groups()), may_saturate=True)
        if link == "logit" and sample._sampling.sums.total((source & (sizes < 1)).sum()):
            remedy = "use link='exp', since 'logit' gives weights above 1 to source rows whose mass is below 1"
            stage = replace(stage, messages=replace(stage.messages, overlap_remedy=remedy))

    (mass, _), *elsewhere = functional._terms
    fixed = source.to(mass) if link == "logit" else torch.zeros_like(mass[:, :1])
    remainder, names = functional._with_terms([(mass - fixed, None), *elsewhere]), numbered("source", len(wanted))
    identity = Identity("calibration", "propensity", None, None)
    model = solve_calibration(stage, identity, names, remainder, linear=link == "identity")
    predictor = sample._regressors.design.predict(model.coef)
    fitted = (predictor if link == "identity" else predictor.exp()).where(source, 0)
    curvature = source.to(mass) if link == "identity" else fitted

    values = fixed + fitted
    table = _balance(sample, source, values, wanted, names)
    for concern in _overlap_concerns(table, total**2 / squares, stage.messages.overlap_remedy):
        concern.warn()
    return Weights(values if several else values[:, 0], sample, model, table, remainder, fixed, fitted, curvature)


def _require_reachable(sample: Sample, source: Tensor, wanted: np.ndarray, size: np.ndarray, link: str) -> None:
    """Raise if no penalty could make weights of this link reach the column sums `wanted`. `size` sums |mass|."""
    sampling, scaling = sample._sampling, sample._regressors.scaling
    share, total = float(sampling.mean(source.to(sampling.weight))), wanted[:, 0] / sampling.n
    if not share:
        raise DataError("source marks no row that has a positive sample weight. Check the condition for source.")
    if not np.isfinite(wanted).all():
        raise DataError("at holds NaN or infinity. Every value must be finite, even in rows that have no mass.")
    largest = np.abs(wanted).max(1)
    noise = _ROUNDING * largest
    if (largest <= 100 * torch.finfo(sample._regressors.design.dtype).eps * size).any():
        raise DataError("The mass is 0 in every row, or its terms cancel, so the functional is 0. Check mass and at.")
    for j in np.flatnonzero((scaling.scale == 0) & (np.abs(wanted[:, 1:]) > noise[:, None]).any(0)):
        raise OverlapError(
            f"Column {scaling.names[j]!r} is constant in x, and at gives it another value, which no weights can "
            "balance. In at, leave that column as it is in x."
        )
    if link != "identity" and (total <= noise / sampling.n).any():
        raise DataError(
            f"link={link!r} gives positive weights, which can't reach a mass whose mean is {total.min():z.4f}. "
            "Use link='identity'."
        )
    if link == "logit" and (total - share <= noise / sampling.n).any():
        raise DataError(
            f"link='logit' gives every source row a weight above 1, so the mean of the mass must exceed the source's "
            f"share of the sample, {share:.4g}, and it is {total.min():.4g}. Use link='exp'."
        )


def _balance(sample: Sample, source: Tensor, values: Tensor, wanted: np.ndarray, names: list[str]) -> BalanceTable:
    weight, sums = sample._sampling.weight, sample._sampling.sums
    reached = sums.total(sample._regressors.design.moments(torch.cat([source.to(values), values], dim=1).T * weight))
    before, after = wanted[:, :1] * reached[0] / reached[0, 0] - wanted, reached[1:] - wanted
    total, largest = np.abs(wanted[:, 0]), np.abs(wanted).max(1)
    differences = (
        np.stack([before, after], axis=1) / np.where(total > _ROUNDING * largest, total, largest)[:, None, None]
    )
    used = source[:, 0] & (weight > 0)
    own, everything = weight[used], [slice(None)]
    with np.errstate(invalid="ignore"):  # A large penalty can leave all of a slope's weights at 0.
        statistics = np.vstack([weight_statistics(everything, own, column, sums) for column in values[used].abs().T])
    return BalanceTable(names, sample._regressors.scaling.names, differences[:, :, 1:], statistics)


def _overlap_concerns(table: BalanceTable, populations: np.ndarray, remedy: str) -> list[Concern]:
    """Poor balance and extreme weights. `populations` has the effective number of rows of each mass."""
    found = []
    for row, name in enumerate(table.arms):
        n, _, effective, _, share = table.weights[row]
        for j in table.poorly_balanced(row, populations[row])[0][:1]:
            text = (
                f"Poor overlap: after weighting, the {name} is still {table.sizes[row, 1, j]:.2f} standard deviations "
                f"off on {table.terms[j]!r}, so the estimate extrapolates."
            )
            found.append(Concern(OverlapWarning, text, f"Try a smaller penalty, or {remedy}."))
        if table.has_extreme_weights(row, n):
            text = (
                f"Extreme weights: the {n:,.0f} rows of the {name} count as {effective:,.0f}, and one has {share:.0%} "
                "of the weight, so intervals may be too narrow."
            )
            found.append(Concern(OverlapWarning, text, f"Try a larger penalty, check any sample weights, or {remedy}."))
    return found
