"""Step two: regressions within each arm, with the weights that calibration calls for."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.prediction import linear_predictors
from torchcal.data.regressors.sources import Source
from torchcal.data.regressors.standardized import Regressors
from torchcal.design.base import Design
from torchcal.inference.stage import Identity, Model, Stage
from torchcal.inference.weighting import shares
from torchcal.nn.families import Family
from torchcal.runtime.progress import progress_bar
from torchcal.runtime.sums import on_host, safe_maximum
from torchcal.study.part import Part
from torchcal.study.study import Study


@dataclass(frozen=True, eq=False)
class ArmFit:
    """One arm's regression on one part.

    Attributes:
        output: Which of the model's outputs is this arm's, if the arms share a model.
    """

    part: Part
    design: Design
    arm: int
    family: Family
    model: Model
    output: int | None
    loadings: np.ndarray


@dataclass(eq=False)
class Regression:
    """Every arm's regression of one response. `cross` and `own` are as in `influence.augment`.

    Attributes:
        weight: `(n, K)`: the weight of each row in each version of its arm's regression.
    """

    weight: Tensor
    cross: Tensor
    own: Tensor
    models: list[Model] = field(default_factory=list)
    fits: list[ArmFit] = field(default_factory=list)

    @classmethod
    def start(cls, study: Study, ratio: Tensor, scale: Tensor | None = None) -> "Regression":
        """An empty regression with these `regression_weights`."""
        return cls(regression_weights(study, ratio, scale), study.zeros(), study.zeros())

    def shift(self, amount: float) -> None:
        """Add a constant to a linear regression."""
        self.cross += amount
        self.own += amount
        for model in self.models:
            _shift_intercepts(model, np.array([amount]))

    def record(
        self, study: Study, stage: Stage, arm: int, others: list[int], model: Model, output: int | None = None
    ) -> None:
        """Fill in the predictions of a model whose outputs stand for `others`, or whose one `output` does for all."""
        part, coef = stage.part, model.coef if output is None else model.coef[output : output + 1]
        design, family = stage.regressors.design, model.family
        assert family is not None
        rows = part.rows[part.span(arm)]
        self.own[rows.unsqueeze(1), rows.new_tensor(others)] = _means(design.predict(coef, part.span(arm)), family)
        for version, k in enumerate(others):
            predictor = design.predict(coef[min(version, len(coef) - 1), None], part.span(k))
            self.cross[part.rows[part.span(k)], arm] = _means(predictor[:, 0], family)
        self.fits.append(ArmFit(part, design, arm, family, model, output, stage.loadings))


def _means(predictor: Tensor, family: Family) -> Tensor:
    """The inverse link. A curved one stops short of overflow, so that a wild row is judged and gives no NaN."""
    means = family.mean(predictor)
    return means if family.linear else means.clamp(max=safe_maximum(means.dtype))


def regression_weights(study: Study, ratio: Tensor, scale: Tensor | None) -> Tensor:
    """`ratio` if the method is calibrated, and otherwise 1, times `scale`."""
    weight = ratio if study.settings.calibrated else torch.ones_like(ratio)
    return weight if scale is None else weight * scale


def regress(
    study: Study,
    name: str,
    response: Tensor,
    family: Family,
    ratio: Tensor,
    *,
    scale: Tensor | None = None,
    tag: str = "",
    more: Sequence[Regressors] | None = None,
    spared: Sequence[Sequence[int]] | None = None,
) -> Regression:
    """Regress a response on the regressors, within each weighted arm.

    Args:
        name: The stage, whose penalty and extra regressors apply.
        response: `(n, 1)`, or `(n, K)` with a column for each version.
        scale: More weights, of the same shapes.
        tag: What to add to the models' names.
        more: More regressors for each part.
        spared: For each part, as in `Stage`.
    """
    regression = Regression.start(study, ratio, scale)
    response = response.expand_as(ratio)
    for position, part in enumerate(study.parts):
        own = more[position] if more else None
        stage = Stage(study, part, name, more=own, spared=spared[position] if spared else ())
        grouped: dict[int, tuple[Tensor, Tensor]] = {}
        for t in progress_bar(study.weighted, f"{name.capitalize()} models", study.settings.progress):
            versions = study.versions(t)
            values = arm_columns(part, t, response, [version[0] for version in versions])
            weight = version_weights(study, part, t, regression.weight)
            identity = stage.identify(f"{name}[{study.labels[t]}{tag}]", t)
            outputs = [*map(study.version_name, versions)] if study.settings.calibrated else [str(study.labels[t])]
            if study.settings.method == "likelihood-grouped" and _summary(study, values, weight)[0] is None:
                grouped[t] = values, weight
                continue
            model = fit_outputs(stage, identity, family, outputs, values, weight)
            regression.models.append(model)
            regression.record(study, stage, t, study.others(t), model)
        if grouped:
            values, weight = (torch.cat(columns, dim=1) for columns in zip(*grouped.values(), strict=True))
            identity = stage.identify(f"{name}[{tag.removeprefix(', ')}]" if tag else name, None)
            model = fit_outputs(stage, identity, family, [str(study.labels[t]) for t in grouped], values, weight)
            regression.models.append(model)
            for output, t in enumerate(grouped):
                regression.record(study, stage, t, study.others(t), model, output)
    return regression


def arm_columns(part: Part, arm: int, matrix: Tensor, columns: list[int]) -> Tensor:
    """Some columns of a matrix in the part's order of rows, with zeros outside one arm."""
    values = matrix.new_zeros(len(part.rows), len(columns))
    values[part.span(arm)] = matrix[part.rows[part.span(arm)]][:, columns]
    return values


def version_weights(study: Study, part: Part, arm: int, weight: Tensor) -> Tensor:
    """Like `arm_columns`, with a column for each version. A calibrated one has the weights of all its arms together."""
    versions = [version if study.settings.calibrated else version[:1] for version in study.versions(arm)]
    return torch.stack([arm_columns(part, arm, weight, version).sum(1) for version in versions], dim=1)


def _summary(study: Study, values: Tensor, weight: Tensor) -> tuple[float | None, np.ndarray]:
    """The one value that the weighted rows have (0 if there are none), or None; and each column's weighted mean."""
    signed = torch.stack([values, -values]).where(weight > 0, -torch.inf)
    ends, totals = on_host(
        signed.amax((1, 2)), torch.stack([(weight * values).sum(0), weight.expand_as(values).sum(0)])
    )
    (high, negated_low), (total, mass) = study.sums.maximum(ends), study.sums.total(totals)
    return 0.0 if np.isinf(high) else float(high) if high == -negated_low else None, total / mass.clip(min=1e-300)


def fit_outputs(
    stage: Stage, identity: Identity, family: Family, outputs: list[str], values: Tensor, weight: Tensor
) -> Model:
    """One regression of `values` `(rows, outputs)`, in the order of the stage's part."""
    value, means = _summary(stage.study, values, weight)
    if value is not None:
        return stage.constant(identity, outputs, value)
    # Centring keeps a large offset from costing precision. It changes nothing but the intercepts.
    shift = means if family.linear else np.zeros_like(means)
    model = stage.fit(identity, outputs, family.loss(), values - torch.from_numpy(shift).to(values), weight)
    _shift_intercepts(model, shift)
    return replace(model, family=family)


def _shift_intercepts(model: Model, shift: np.ndarray) -> None:
    model.coef[:, 0] += shift
    if model.path is not None:
        model.path.coef[:, :, 0] += torch.from_numpy(shift)


def predict_arms(
    study: Study, models: list[Model], arms: list[int], source: Source, n: int, fold: int | None
) -> Tensor:
    """Some arms' predictions `(n, arms)` for new rows. An arm's versions count by the rows that they stand for."""
    like, columns = study.sampling.weight, dict[str, Tensor]()
    for model in (model for model in models if model.identity.fold == fold):
        assert model.family is not None
        predictor = linear_predictors(source, model.scaling, model.coef, like.new_empty(n, len(model.coef)))
        means, arm = _means(predictor, model.family), model.identity.arm
        if arm is None:
            columns |= dict(zip(model.outputs, means.T, strict=True))
        else:
            several = len(model.coef) > 1
            columns[str(study.labels[arm])] = means @ shares(study, study.others(arm)) if several else means[:, 0]
    return torch.stack([columns[str(study.labels[t])] for t in arms], dim=1)
