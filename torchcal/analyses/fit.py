"""What every fit can do."""

import copy
import functools
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ParamSpec, Self, TypeVar

import numpy as np
import pandas as pd
import torch

from torchcal.analyses.population import callers_weights, population_means
from torchcal.checks.bias import bias_concerns, examine, unchecked
from torchcal.checks.misfit import Misfit
from torchcal.checks.models import model_concerns
from torchcal.checks.overlap import chance_concerns
from torchcal.checks.shifts import Probe
from torchcal.data.frames.inputs import to_numpy
from torchcal.diagnostics import plots
from torchcal.diagnostics.balance import Balance, BalanceTable, calibration_differences, weight_statistics
from torchcal.diagnostics.summary import Summarized, Summary
from torchcal.errors import DataError, OverlapError, TorchcalWarning, suggest
from torchcal.estimates.estimates import Estimates
from torchcal.inference.stage import Model
from torchcal.inference.weighting import Weighting, fit_weights
from torchcal.nn import LinearModel, OutcomeModel, PropensityModel, Terms
from torchcal.runtime.precision import precise
from torchcal.runtime.progress import progress_bar
from torchcal.storage import files
from torchcal.study.part import Part
from torchcal.study.settings import EarlierFit
from torchcal.study.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_MOST_MODELS_SHOWN = 8


def entry_point(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a public function whatever the caller's autograd mode and precision, and give its result's warnings."""
    function = precise(function)

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with torch.inference_mode(False), torch.no_grad():
            result = function(*args, **kwargs)
        for concern in result._concerns() if hasattr(result, "_concerns") else []:
            warnings.warn(concern, stacklevel=2)
        return result

    return wrapper


def measure_balance(study: Study, weighting: Weighting, among: int | None) -> BalanceTable:
    """Balance on the regressors that all the rows share, and on each fold's learned ones."""
    weight, sample_weight = callers_weights(study, weighting, among)
    arms = [t for t in range(len(study.arms)) if t in study.targets or t == among]

    def differences(part: Part) -> np.ndarray:
        spans, target = [part.span(t) for t in arms], None if among is None or study.scope else part.span(among)
        design = part.regressors.design
        found = calibration_differences(design, spans, target, sample_weight[part.rows], weight[part.rows], study.sums)
        return found - population_means(study, part)

    whole = study.whole
    terms, blocks = list(whole.regressors.scaling.names), [differences(whole)]
    shared = len(terms)
    for part in study.parts if len(study.parts) > 1 else []:
        terms += [name + part.suffix for name in part.regressors.scaling.names[shared:]]
        blocks.append(differences(part)[:, :, shared:])
    statistics = weight_statistics(
        [whole.span(t) for t in arms], sample_weight[whole.rows], weight[whole.rows], study.sums
    )
    return BalanceTable([study.labels[t] for t in arms], terms, np.concatenate(blocks, axis=2), statistics)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Summarized, EarlierFit):
    """The methods that the results of all the fit functions share. Printing a fit gives its summary."""

    _study: Study
    _weighting: Weighting
    _regressions: list[Model]
    _balance: BalanceTable
    # In a process group, estimates are computed at once, so that reading them later needs no other rank.
    _known: dict[str, Estimates] = field(default_factory=dict, kw_only=True)
    _doubts: list[TorchcalWarning] = field(default_factory=list, kw_only=True)
    _misfit: Misfit | None = field(default=None, kw_only=True)

    @property
    def arms(self) -> tuple[Any, ...]:
        """The arms' labels, in order."""
        return tuple(self._study.arms)

    @property
    def index(self) -> pd.Index:
        """The caller's labels of the rows that were used, in the order of the influence values."""
        return self._study.index[self._study.used]

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that were given when the fit was made."""
        return tuple(str(concern) for concern in self._concerns())

    @property
    def models(self) -> dict[str, LinearModel]:
        """Copies of the fitted modules by name, such as `"propensity[1]"`. They take regressors in their own units."""
        study, weight = self._study, self._study.sampling.weight
        modules: dict[str, LinearModel] = {}
        for model in self._models:
            shape, place = model.coef.shape, {"device": weight.device, "dtype": weight.dtype}
            module: LinearModel
            if model.family is None:
                # With among=, a calibrated model has two arms: its own, and that one.
                arm = model.identity.arm or 0
                reference = arm if shape[0] + 1 == len(study.labels) else int(arm > (study.among or 0))
                module = PropensityModel(shape[1] - 1, shape[0] + 1, reference=reference, **place)  # type: ignore[arg-type]
            else:
                module = OutcomeModel(shape[1] - 1, shape[0], family=model.family.name, **place)  # type: ignore[arg-type]
            module.coef.data.copy_(torch.from_numpy(model.scaling.original(model.coef)))
            modules[model.name] = module
        return modules

    @property
    def terms(self) -> Terms | None:
        """A copy of the feature map that `search=True` found, whose output the `models` take. None without a search."""
        return copy.deepcopy(self._study.recipe.terms)

    @property
    def _models(self) -> list[Model]:
        return self._weighting.models + self._regressions

    def _among(self, among: Any) -> int | None:
        """The target arm's number, checked against what was fitted."""
        return self._study.among if among is None else self._study.fitted_arm(among, "among")

    def weights(self, among: Any = None) -> pd.Series:
        """One weight for each of the caller's rows, without the sample weights: `1 / π` of the row's own arm.

        With `among`, or in a fit made with it, they are `π_among / π_own`. A row that was left out has weight 0.
        """
        study, arm = self._study, self._among(among)
        weights = callers_weights(study, self._weighting, arm)[0]
        weighted = torch.isin(study.arm, study.arm.new_tensor(study.targets if arm is None else [*study.targets, arm]))
        return study.per_row(weights * weighted, "weight")

    def balance(self, among: Any = None) -> Balance:
        """The balance that `weights(among)` reach."""
        arm = self._among(among)
        return Balance(
            self._balance if arm == self._study.among else measure_balance(self._study, self._weighting, arm)
        )

    def penalties(self) -> pd.DataFrame:
        """By model: its penalty, the number of regressors that it selected, and its final KKT residual."""
        rows = [(model.penalty, len(model.support) - 1, model.kkt_residual) for model in self._models]
        index = pd.Index([model.name for model in self._models], name="model")
        return pd.DataFrame(rows, index, ["penalty", "selected", "kkt_residual"])

    def coefficients(self) -> pd.DataFrame:
        """The selected terms of every model, in their own units and `standardized` (for one standard deviation).

        A propensity model's `output` k is `log(π_k / π_t)`, and a calibrated regression's the arm that it stands for.
        """
        rows = []
        for model in self._models:
            original, names = model.scaling.original(model.coef), ["(intercept)", *model.scaling.names]
            for m, output in enumerate(model.outputs):
                rows += [(model.name, output, names[j], original[m, j], model.coef[m, j]) for j in model.support]
        return pd.DataFrame(rows, columns=["model", "output", "term", "coefficient", "standardized"])

    @entry_point
    def misfit(self) -> pd.DataFrame:
        """The terms that the fit lacks, by a short search of its residuals. It is empty if that finds none.

        It is indexed by `term`. `imbalance` is the term's largest standardized difference after weighting, and `shift`
        is how far adding it would move the `estimate` that is furthest off, in standard errors.
        """
        return (self._misfit or examine(self._study, self._weighting, self._probe()).misfit).tidy()

    @entry_point
    def path(self) -> pd.DataFrame:
        """The main results at each step of the propensity models' paths, with the later models tuned afresh.

        It is indexed by `step` and `term`, and has a column for each propensity model's penalty. A model whose path
        is shorter than the others' stays at its last penalty.
        """
        models = self._weighting.models
        if self._weighting.given:
            raise DataError("This fit was given its propensity scores, so it has no path. Fit without propensity=.")
        grids = {m.identity: m.path.lambdas.tolist() if m.path and len(m.path.lambdas) else [m.penalty] for m in models}
        tables: dict[int, pd.DataFrame] = {}
        for step in progress_bar(range(max(map(len, grids.values()))), "Path", self._study.settings.progress):
            fixed = {model: grid[min(step, len(grid) - 1)] for model, grid in grids.items()}
            try:
                table = self._reweighted(fit_weights(self._study, fixed))._path_rows()
            except OverlapError:  # With refit=True, or at the final tolerance, the path can end sooner.
                if not tables:
                    raise
                break
            tables[step] = table.assign(**{f"penalty {model.name}": lam for model, lam in fixed.items()})
        return pd.concat(tables, names=["step", "term"])

    def plot_weights(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the spread of each arm's weights, relative to their mean."""
        study = self._study
        weights, arm = to_numpy(callers_weights(study, self._weighting, study.among)[0]), to_numpy(study.arm)
        groups = {study.labels[t]: weights[arm == t] / weights[arm == t].mean() for t in study.targets}
        return plots.boxes(groups, "Weight, relative to its arm's mean", study.name, ax, log=True)

    def plot_overlap(self, ax: "Axes | None" = None, *, arm: Any = None) -> "Axes":
        """Draw the fitted probability of one arm (by default the last, or `among`) in each weighted arm."""
        study, ratio = self._study, to_numpy(self._weighting.ratio)
        k = self._among(arm)
        k = len(study.labels) - 1 if k is None else k
        probability, own = ratio[:, k] / ratio.sum(1), to_numpy(study.arm)
        groups = {study.labels[t]: probability[own == t] for t in study.targets}
        pairwise = study.among is not None and study.settings.calibrated and len(study.labels) > 2
        label = f"Fitted probability of {study.labels[k]}" + ", against the row's own arm" * pairwise
        return plots.boxes(groups, label, study.name, ax)

    def _model_with_path(self, name: str | None) -> Model:
        models = {model.name: model for model in self._models if model.path is not None and len(model.path.lambdas)}
        if not models or (name is not None and name not in models):
            known = f"{suggest(name, models)} Use one of {list(models)}." if models else " Fit with a penalty."
            raise DataError(f"No model {'' if name is None else f'{name!r} '}has a path of penalties.{known}")
        return models[name or next(iter(models))]

    def plot_cv(self, ax: "Axes | None" = None, *, model: str | None = None) -> "Axes":
        """Draw a model's cross-validation curve. `model` is a name from `penalties()`, by default the first."""
        found = self._model_with_path(model)
        if found.path is None or found.path.fold_losses is None:
            raise DataError(f"The penalty of {found.name} was fixed. Fit with penalty=CrossValidation() for a curve.")
        return plots.cross_validation(
            found.path.lambdas.numpy(), found.path.fold_losses.numpy(), found.penalty, found.name, ax
        )

    def plot_path(self, ax: "Axes | None" = None, *, model: str | None = None) -> "Axes":
        """Draw a model's coefficients along its path of penalties."""
        found = self._model_with_path(model)
        assert found.path is not None
        lambdas, slopes = found.path.lambdas.numpy(), found.path.coef.numpy()[:, :, 1:]
        return plots.coefficient_path(lambdas, slopes, found.scaling.names, found.penalty, found.name, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a file for `torchcal.load`, atomically. The file holds row-level data."""
        files.save(self, path)

    def _reweighted(self, weighting: Weighting) -> Self:
        """The same analysis with other weights."""
        raise NotImplementedError

    def _headline(self) -> dict[str, Estimates]:
        """The main results under their captions. The first is the one for tables."""
        return {}

    def _title(self) -> str:
        raise NotImplementedError

    def _path_rows(self) -> pd.DataFrame:
        table = pd.concat([estimates.tidy() for estimates in self._headline().values()])
        return table.assign(max_imbalance=self.balance().max_after)

    def _examined(self) -> Self:
        """This fit, with the warnings that need a look at its rows. Every fit function ends with this."""
        study, doubts = self._study, self._row_concerns()
        if not study.settings.check:
            return replace(self, _doubts=doubts)
        try:
            finding = examine(study, self._weighting, self._probe())
        except Exception as error:  # The check is an extra, and must not cost the caller a finished fit.
            return replace(self, _doubts=[*doubts, unchecked(error)])
        return replace(self, _doubts=doubts + bias_concerns(study, finding), _misfit=finding.misfit)

    def _probe(self) -> Probe | None:
        """What the check should look at, if the fit has estimates."""
        return None

    def _row_concerns(self) -> list[TorchcalWarning]:
        return chance_concerns(self._study, self._weighting)

    def _concerns(self) -> list[TorchcalWarning]:
        return model_concerns(self._study, self._weighting, self._models, self._balance) + self._doubts

    def _facts(self) -> list[str]:
        study, settings = self._study, self._study.settings
        sampling, width = study.sampling, len(study.parts[0].regressors.scaling.names)
        size = [f"{sampling.n:,} rows", f"{width:,} regressors"]
        size += [f"{sampling.n_clusters:,} clusters"] if sampling.n_clusters else []
        size += [f"{len(study.parts)} folds of a learned map"] if len(study.parts) > 1 else []
        method = [f"method: {settings.method}{', refitted' * settings.refit}"]
        if study.outcome_info:
            method += [f"family: {study.outcome_info.family.name}", f"variance: {settings.variance}"]
        return [f"{', '.join(size)}; {'; '.join(method)}", *study.remarks]

    def _summary(self) -> Summary:
        tables = {
            caption: estimates.tidy().drop(columns="statistic") for caption, estimates in self._headline().items()
        }
        tables["Arms, and their largest standardized differences before and after weighting"] = self.balance().summary()
        penalties = self.penalties().drop(columns="kkt_residual")
        if len(penalties) > _MOST_MODELS_SHOWN:
            stages = [model.identity.stage for model in self._models]
            tables["Penalties (medians; penalties() has them all)"] = penalties.groupby(stages, sort=False).median()
        elif len(penalties):
            tables["Penalties"] = penalties
        return Summary(self._title(), self._facts(), tables, list(self.warnings))

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            # maketables reads a fit as it reads the fit's main estimates.
            if name.startswith("__maketables_") and (headline := self._headline()):
                return getattr(next(iter(headline.values())), name)
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}", name=name, obj=self)
