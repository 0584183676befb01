"""What every fit can do."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
import torch

from torchcal.analyses.balancing import measure_balance
from torchcal.analyses.result import Result, entry_point
from torchcal.arms.fitter import ArmFitter
from torchcal.arms.weighting import Weighting, fit_weights
from torchcal.checks.bias import check, worst
from torchcal.checks.misfit import Misfit
from torchcal.checks.overlap import certainty_concerns, chance_concerns
from torchcal.checks.probes import Examinee, Probe
from torchcal.checks.weights import balance_concerns
from torchcal.data.frames.inputs import to_numpy
from torchcal.diagnostics import plots
from torchcal.diagnostics.balance import Balance, BalanceTable
from torchcal.errors import Concern, DataError, OverlapError, require_choice, suggest
from torchcal.estimates.estimates import Estimates
from torchcal.inference.models import Model
from torchcal.inference.tuning import tuning_concerns
from torchcal.nn import LinearModel, PropensityModel, Terms
from torchcal.runtime.progress import progress_bar
from torchcal.study.settings import EarlierFit
from torchcal.study.strata import Strata
from torchcal.study.study import Study
from torchcal.study.support import Call, Option

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MODELS_SHOWN = 8


def penalty_table(models: list[Model]) -> pd.DataFrame:
    """As in `Fit.penalties`."""
    rows = [(model.penalty, len(model.support) - 1, model.kkt_residual) for model in models]
    index = pd.Index([model.name for model in models], name="model")
    return pd.DataFrame(rows, index, ["penalty", "selected", "kkt_residual"])


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result, EarlierFit):
    """The methods that the results of all the fit functions share. Printing a fit gives its summary."""

    _study: Study
    _weighting: Weighting
    _regressions: list[Model]
    _balance: BalanceTable
    # In a process group, estimates are computed at once, so that reading them later needs no other rank.
    _known: dict[str, Estimates] = field(default_factory=dict, kw_only=True)
    # The concerns that needed a look at the rows. The others are judged whenever they are asked for.
    _found: list[Concern] = field(default_factory=list, kw_only=True)
    _misfit: Misfit | None = field(default=None, kw_only=True)

    @property
    def arms(self) -> tuple[Any, ...]:
        """The arms' labels, in order."""
        return tuple(self._strata.arms)

    @property
    def index(self) -> pd.Index:
        """The caller's labels of the rows that were used, in the order of the influence values."""
        return self._study.index[self._study.used]

    @property
    def models(self) -> dict[str, LinearModel]:
        """Copies of the fitted modules by name, such as `"propensity[1]"`. They take regressors in their own units."""
        strata, like = self._strata, self._study.sampling.weight
        modules = {model.name: model.as_module(like) for model in self._models}
        for model in (model for model in self._models if model.family is None):
            # With among=, a calibrated model has two arms: its own, and that one.
            (outputs, width), arm = model.coef.shape, model.identity.arm or 0
            reference = arm if outputs + 1 == len(strata.labels) else int(arm > strata.population.strata[0])
            module = PropensityModel(width - 1, outputs + 1, reference=reference, device=like.device, dtype=like.dtype)
            module.load_state_dict(modules[model.name].state_dict())
            modules[model.name] = module
        return modules

    @property
    def terms(self) -> Terms | torch.nn.ModuleList | None:
        """A copy of the map whose output the `models` take, if a search or a smooth score has added regressors.

        Beside a learned map, a search gives a list with each fold's own, and then the smooth score's if there is one.
        """
        parts = dict.fromkeys([*self._study.parts, self._study.whole])
        found = copy.deepcopy([item for part in parts for item in part.maps if isinstance(item, Terms)])
        return torch.nn.ModuleList(found) if len(found) > 1 else next(iter(found), None)

    @property
    def _strata(self) -> Strata:
        return self._study.strata

    @property
    def _fitter(self) -> ArmFitter:
        return self._weighting.fitter(self._study)

    @property
    def _call(self) -> Call:
        """What the fit's call had, for the table of support."""
        return self._study.options | {Option.EARLIER_FIT: self._weighting.earlier}

    @property
    def _models(self) -> list[Model]:
        tilt = self._weighting.tilt
        return self._weighting.models + self._regressions + ([] if tilt is None else tilt.models)

    def weights(self, among: Any = None, *, as_tensor: bool = False) -> Any:
        """One weight for each of the caller's rows, without the sample weights: `1 / π` of the row's own arm.

        With `among`, or in a fit made with it, they are `π_among / π_own`. A row that was left out has weight 0. They
        are a Series, or with `as_tensor` a tensor on the fit's device.
        """
        require_choice("as_tensor", as_tensor, (False, True))
        study, strata, population = self._study, self._strata, self._strata.population_in(among)
        weights = study.per_row(self._weighting.reported_weights(population) * strata.within(strata.shown(population)))
        return weights if as_tensor else pd.Series(to_numpy(weights.cpu().double()), study.callers_index, name="weight")

    def balance(self, among: Any = None) -> Balance:
        """The balance that `weights(among)` reach."""
        study, population = self._study, self._strata.population_in(among)
        own = population == self._strata.population
        return Balance(self._balance if own else measure_balance(study, self._weighting, population))

    def penalties(self) -> pd.DataFrame:
        """By model: its penalty, the number of regressors that it selected, and its final KKT residual."""
        return penalty_table(self._models)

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
        return (self._misfit or worst(self._study, self._weighting, self._examinees())[0].misfit).tidy()

    @entry_point
    def path(self) -> pd.DataFrame:
        """The main results at each step of the propensity models' paths, with the later models tuned afresh.

        It is indexed by `step` and `term`, and has a column for each propensity model's penalty. A model whose path
        is shorter than the others' stays at its last penalty.
        """
        models, tilt = self._weighting.models, self._weighting.tilt
        if self._weighting.given:
            raise DataError("This fit was given its propensity scores, so it has no path. Fit without propensity=.")
        grids = {m.identity: m.path.lambdas.tolist() if m.path and len(m.path.lambdas) else [m.penalty] for m in models}
        tables: dict[int, pd.DataFrame] = {}
        for step in progress_bar(range(max(map(len, grids.values()))), "Path", self._study.settings.progress):
            fixed = {model: grid[min(step, len(grid) - 1)] for model, grid in grids.items()}
            try:
                table = self._reweighted(replace(fit_weights(self._fitter, fixed), tilt=tilt))._path_rows()
            except OverlapError:  # With refit=True, or at the final tolerance, the path can end sooner.
                if not tables:
                    raise
                break
            tables[step] = table.assign(**{f"penalty {model.name}": lam for model, lam in fixed.items()})
        return pd.concat(tables, names=["step", "term"])

    def plot_weights(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the spread of each arm's weights, relative to their mean."""
        strata = self._strata
        weights, arm = to_numpy(self._weighting.reported_weights(strata.population)), to_numpy(strata.stratum)
        groups = {strata.labels[t]: weights[arm == t] / weights[arm == t].mean() for t in strata.weighted}
        return plots.boxes(groups, "Weight, relative to its arm's mean", strata.name, ax, log=True)

    def plot_overlap(self, ax: "Axes | None" = None, *, arm: Any = None) -> "Axes":
        """Draw the fitted probability of one arm (by default the last, `among` or the target) in each weighted arm.

        With lost outcomes, it is each row's probability of being seen in its own arm.
        """
        strata, ratio = self._strata, to_numpy(self._weighting.ratio)
        population = strata.population
        if population.lumped or population.kind != "sample":
            require_choice("arm", arm, (None,))
        if population.lumped:
            chance, label = 1 / ratio.sum(1), "Fitted probability of being in the arm and followed up"
        else:
            k = strata.population_in(arm).strata[-1]
            pairwise = not population.is_everyone and self._study.settings.calibrated and len(strata.labels) > 2
            chance = ratio[:, k] / ratio.sum(1)
            label = f"Fitted probability of {strata.labels[k]}" + ", against the row's own arm" * pairwise
        groups = {strata.labels[t]: chance[to_numpy(strata.stratum) == t] for t in strata.weighted}
        return plots.boxes(groups, label, strata.name, ax)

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

    def _reweighted(self, weighting: Weighting) -> Self:
        """The same analysis with other weights."""
        raise NotImplementedError

    def _headline(self) -> dict[str, Estimates]:
        """The main results under their captions. The first is the one for tables."""
        return {}

    def _path_rows(self) -> pd.DataFrame:
        table = pd.concat([estimates.tidy() for estimates in self._headline().values()])
        return table.assign(max_imbalance=self.balance().max_after)

    def _examined(self) -> Self:
        """This fit, with the warnings that need a look at its rows. Every fit function ends with this."""
        study, found = self._study, self._row_concerns()
        if not study.settings.check:
            return replace(self, _found=found)
        doubts, misfit = check(study, self._weighting, self._examinees)
        return replace(self, _study=replace(study, unused=None), _found=found + doubts, _misfit=misfit)

    def _probe(self) -> Probe | None:
        """What the check should look at, if the fit has estimates."""
        return None

    def _examinees(self) -> Iterator[Examinee]:
        """The same for each response, if there are several."""
        yield self._probe(), self._regressions

    def _row_concerns(self) -> list[Concern]:
        return chance_concerns(self._study, self._weighting)

    def _concerns(self) -> list[Concern]:
        study, weighting = self._study, self._weighting
        found = balance_concerns(study, weighting, self._balance, self._call)
        found += tuning_concerns(self._models, study.sampling.n, study.designs)
        return found + study.concerns + certainty_concerns(study.strata, weighting) + self._found

    def _facts(self) -> list[str]:
        study, settings = self._study, self._study.settings
        sampling, width = study.sampling, len(study.parts[0].regressors.scaling.names)
        size = [f"{sampling.n:,} rows", f"{width:,} regressors"]
        size += [f"{sampling.n_clusters:,} clusters"] if sampling.n_clusters else []
        size += [f"{len(study.parts)} folds of a learned map"] if len(study.parts) > 1 else []
        known = self._weighting.given and not self._weighting.earlier
        kinds = ["known probabilities"] * known + [settings.method] * (not known or bool(self._weighting.models))
        method = [f"method: {', '.join(kinds)}{', refitted' * settings.refit}"]
        if study.outcome_info:
            method += [f"family: {study.outcome_info.family.name}", f"variance: {settings.variance}"]
        return [f"{', '.join(size)}; {'; '.join(method)}", *study.remarks]

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {
            caption: estimates.tidy().drop(columns="statistic") for caption, estimates in self._headline().items()
        }
        tables["Arms, and their largest standardized differences before and after weighting"] = self.balance().summary()
        penalties = self.penalties().drop(columns="kkt_residual")
        if len(penalties) > _MOST_MODELS_SHOWN:
            tilting = self._weighting.tilt.models if self._weighting.tilt else []
            stages = ["overlap" if model in tilting else model.identity.stage for model in self._models]
            tables["Penalties (medians; penalties() has them all)"] = penalties.groupby(stages, sort=False).median()
        elif len(penalties):
            tables["Penalties"] = penalties
        return tables

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            # maketables reads a fit as it reads the fit's main estimates.
            if name.startswith("__maketables_") and (headline := self._headline()):
                return getattr(next(iter(headline.values())), name)
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}", name=name, obj=self)
