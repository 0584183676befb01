"""Step two: regressions within each arm, with the weights that calibration calls for, and the terms of their scores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcal.arms.fitter import ArmFitter, identify
from torchcal.data.regressors.prediction import linear_predictors
from torchcal.data.regressors.sources import Source
from torchcal.data.regressors.standardized import Regressors
from torchcal.inference.debiasing import ScoreTerms, score_terms
from torchcal.inference.models import Model
from torchcal.inference.regression import WeightedFit, inverse_link, on_all_rows, solve_regression, summarize_response
from torchcal.inference.variance import Adjustment, HatMatrix
from torchcal.nn.families import Family
from torchcal.nn.losses import as_columns
from torchcal.runtime.progress import progress_bar
from torchcal.study.part import Part
from torchcal.study.strata import Strata


class ArmFit(NamedTuple):
    """One arm's regression on one part, with an output for each stratum in `others` or one output for all."""

    part: Part
    arm: int
    others: list[int]
    fit: WeightedFit

    @property
    def cells(self) -> tuple[Tensor, Tensor]:
        """The index of the arm's rows and the others' columns, in a matrix `(n, K)`."""
        return self.part.rows[self.fit.rows, None], self.part.rows.new_tensor(self.others)


@dataclass(frozen=True, eq=False)
class ArmRegressions:
    """Every arm's regression of one response. A response is `(n,)`, or `(n, K)` with a column for each version."""

    fitter: ArmFitter
    fits: list[ArmFit]

    @property
    def models(self) -> list[Model]:
        """Each model once, although the arms may share one."""
        return list(dict.fromkeys(own.fit.model for own in self.fits))

    def predictions(self) -> tuple[Tensor, Tensor]:
        """Each row's predictions `(n, K)`: under each other arm; and under its own arm, by each version."""
        counterfactual, own = self.fitter.zeros(), self.fitter.zeros()
        for item in self.fits:
            part, means = item.part, item.fit.predict().expand(-1, len(item.others))
            own[item.cells] = means[item.fit.rows]
            for version, k in enumerate(item.others):
                counterfactual[part.rows[part.span(k)], item.arm] = means[part.span(k), version]
        return counterfactual, own

    def score_terms(self, response: Tensor, ratio: Tensor, mass: Tensor | None = None) -> ScoreTerms:
        """The terms `(n, K)` of the scores for `E[R_k · mass_t · m_t(x)]`, for each arm t and stratum k it stands for.

        Column t of the `plug_in` term is arm t's. The other terms are on each arm's own rows, in column k.

        Args:
            ratio: `(n, K)`: each row's weight in standing for stratum k.
            mass: `(n, K)`, with a column for each arm t. By default it is 1.
        """
        fitter, response = self.fitter, as_columns(response).expand_as(ratio)
        adjustment = Adjustment(fitter.zeros(), fitter.zeros()) if fitter.settings.variance == "adjusted" else None
        found = ScoreTerms(fitter.zeros(), fitter.zeros(), fitter.zeros(), adjustment)
        for item in self.fits:
            part, arm, others, fit = item
            functional, at = fitter.functional(part, arm, others, None if mass is None else mass[:, arm]), item.cells
            terms = score_terms(fit, functional, ratio[at], response[at], adjusted=adjustment is not None)
            found.plug_in[part.rows, arm] = terms.plug_in.sum(1)
            found.fitted[at], found.correction[at] = terms.fitted, terms.correction
            if adjustment is not None and terms.adjustment is not None:
                adjustment.weight[at], adjustment.residual[at] = terms.adjustment
        return found

    def left_out_residuals(self, response: Tensor) -> Tensor:
        """The residuals `(n, K)` of a response `(n,)`, each from a regression without its row or its cluster."""
        result = self.fitter.zeros()
        for item in self.fits:
            fitted, at = item.fit.predict()[item.fit.rows], item.cells
            result[at] = HatMatrix(item.fit, fitted).left_out(response[at[0]] - fitted)
        return result

    def weighted_by(self, weight: Tensor) -> "ArmRegressions":
        """These regressions, with the hat matrices that the weights `(n, K)` would give."""
        return replace(self, fits=[own._replace(fit=replace(own.fit, weight=weight[own.cells])) for own in self.fits])


def regression_weights(ratio: Tensor, scale: Tensor | None, *, calibrated: bool) -> Tensor:
    """`ratio` if the method is calibrated, and otherwise 1, times `scale`."""
    weight = ratio if calibrated else torch.ones_like(ratio)
    return weight if scale is None else weight * scale


def version_weights(weight: Tensor, versions: list[list[int]], *, calibrated: bool) -> Tensor:
    """A column of `weight` `(rows, K)` for each version. A calibrated one has the weights of its strata together."""
    return torch.stack([weight[:, version].sum(1) if calibrated else weight[:, version[0]] for version in versions], 1)


def regress_arms(
    fitter: ArmFitter,
    name: str,
    response: Tensor,
    family: Family,
    ratio: Tensor,
    *,
    scale: Tensor | None = None,
    tag: str = "",
    stands_for: Mapping[int, list[int]] | None = None,
    more: Sequence[Regressors] | None = None,
    spared: Sequence[Sequence[int]] | None = None,
) -> ArmRegressions:
    """Regress a response on the regressors, within each arm.

    Args:
        name: The stage, whose penalty and extra regressors apply.
        scale: More weights, `(n, 1)` or `(n, K)`.
        tag: What to add to the models' names.
        stands_for: The arms to fit, each with the strata that it stands for. By default, the study's weighted arms.
        more: More regressors for each part.
        spared: For each part, as in `Stage`.
    """
    strata, settings, fits = fitter.strata, fitter.settings, []
    stands_for = stands_for or {t: strata.others(t) for t in strata.weighted}
    weights = regression_weights(ratio, scale, calibrated=settings.calibrated)
    for position, part in enumerate(fitter.parts):
        added, free = more[position] if more else None, spared[position] if spared else ()
        stage = fitter.stage(name, part, arms=list(stands_for), more=added, spared=free)
        grouped: dict[int, tuple[Tensor, Tensor]] = {}
        for t in progress_bar(list(stands_for), f"{name.capitalize()} models", settings.progress):
            versions, rows = fitter.versions(stands_for[t]), part.rows[part.span(t)]
            values = as_columns(response)[rows].expand(-1, ratio.shape[1])[:, [version[0] for version in versions]]
            weight = version_weights(weights[rows], versions, calibrated=settings.calibrated)
            if settings.method == "likelihood-grouped" and summarize_response(values, weight, stage.sums)[0] is None:
                grouped[t] = values, weight
                continue
            identity = identify(name, part, f"{name}[{strata.labels[t]}{tag}]", t)
            outputs = [*map(strata.version_name, versions)] if settings.calibrated else [str(strata.labels[t])]
            fit = solve_regression(stage, identity, outputs, family, part.span(t), values, weight)
            fits.append(ArmFit(part, t, stands_for[t], fit))
        if grouped:
            n, outputs = len(part.rows), [str(strata.labels[t]) for t in grouped]
            padded = ([on_all_rows(column, part.span(t), n) for column in pair] for t, pair in grouped.items())
            values, weight = (torch.cat(columns, dim=1) for columns in zip(*padded, strict=True))
            identity = identify(name, part, f"{name}[{tag.removeprefix(', ')}]" if tag else name, None)
            model = solve_regression(stage, identity, outputs, family, slice(0, n), values, weight).model
            for output, (t, (_, weight)) in enumerate(grouped.items()):
                fit = WeightedFit(stage, model, part.span(t), weight.expand(-1, len(stands_for[t])), output)
                fits.append(ArmFit(part, t, stands_for[t], fit))
    return ArmRegressions(fitter, fits)


def predict_arms(
    strata: Strata, like: Tensor, models: list[Model], arms: list[int], source: Source, n: int, fold: int | None
) -> Tensor:
    """Some arms' predictions `(n, arms)` for new rows. An arm's versions count by the rows that they stand for."""
    columns = dict[str, Tensor]()
    for model in (model for model in models if model.identity.fold == fold):
        assert model.family is not None
        predictor = linear_predictors(source, model.scaling, model.coef, like.new_empty(n, len(model.coef)))
        means, arm = inverse_link(predictor, model.family), model.identity.arm
        if arm is None:
            columns |= dict(zip(model.outputs, means.T, strict=True))
        elif len(model.coef) > 1:
            columns[str(strata.labels[arm])] = means @ strata.shares(strata.others(arm), like)
        else:
            columns[str(strata.labels[arm])] = means[:, 0]
    return torch.stack([columns[str(strata.labels[t])] for t in arms], dim=1)
