"""The base class `Fit`, with the methods for weights, balance, coefficients and diagnostic plots."""

import copy
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
import torch

from torchcal.analyses.balancing import measure_balance, with_differences_between_arms
from torchcal.analyses.covariate_summary import require_covariates, summarize_covariates
from torchcal.analyses.overlap_plot import plot_overlap
from torchcal.analyses.result import Result, entry_point
from torchcal.analyses.summaries import arms_table, covariates_line, sample_line
from torchcal.arms.fitter import ArmFitter
from torchcal.arms.weighting import PropensityWeights, fit_weights
from torchcal.checks.bias import largest_finding, run_bias_check
from torchcal.checks.bias_inputs import BiasCheckInput, BiasCheckTask
from torchcal.checks.misfit import MisfitTable
from torchcal.checks.overlap import low_propensity_concerns, zero_propensity_concerns
from torchcal.checks.weights import balance_concerns, between_arms_concerns
from torchcal.data.frames.inputs import to_numpy
from torchcal.diagnostics import plots
from torchcal.diagnostics.balance import Balance, BalanceTable
from torchcal.diagnostics.tables import Table
from torchcal.errors import Concern, DataError, OverlapError, did_you_mean, require_choice
from torchcal.estimates.estimates import Estimates
from torchcal.estimates.intervals import describe_intervals
from torchcal.estimates.reporting import summary_table
from torchcal.inference.models import Model
from torchcal.inference.tuning import tuning_concerns
from torchcal.nn import LinearModel, PropensityModel, Terms
from torchcal.runtime.batching import run
from torchcal.runtime.progress import progress_bar
from torchcal.study.settings import EarlierFit
from torchcal.study.strata import Strata, term_labels
from torchcal.study.study import Study
from torchcal.study.support import CallOptions, Option

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The warnings that a regressor depends on the treatment or the outcome, which come first as the cause of any others.
_ROOT_CAUSE_CODES = "outcome_leak", "imbalance_in_trial", "predictions_saw_treatment"


def penalty_table(models: list[Model]) -> pd.DataFrame:
    """Return a table of each model's penalty, number of selected regressors and final KKT residual."""
    rows = [(model.penalty, len(model.support) - 1, model.kkt_residual) for model in models]
    index = pd.Index([model.name for model in models], name="model")
    return pd.DataFrame(rows, index, ["penalty", "selected", "kkt_residual"])


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result, EarlierFit):
    """Base class of the fits that have one set of propensity weights.

    A fit function creates the fit: do not call the constructor. Printing a fit gives its summary.
    """

    _study: Study
    _propensity_weights: PropensityWeights
    _regressions: list[Model]
    _balance: BalanceTable
    # In a process group, estimates are computed during the fit, so that reading them later needs no other process.
    _precomputed_estimates: dict[str, Estimates] = field(default_factory=dict, kw_only=True)
    # The concerns that needed a pass over the rows. The other concerns are recomputed on each request.
    _stored_concerns: list[Concern] = field(default_factory=list, kw_only=True)
    _misfit: MisfitTable | None = field(default=None, kw_only=True)

    @property
    def arms(self) -> tuple[Any, ...]:
        """The labels of the arms (the levels of the treatment, or of the instrument), in order."""
        return tuple(self._strata.arms)

    @property
    def index(self) -> pd.Index:
        """The index labels of the rows that the fit used, in the order of the influence values."""
        return self._study.index[self._study.used_rows]

    @property
    def models(self) -> dict[str, LinearModel]:
        """Copies of the fitted models as torch modules, keyed by names such as `"propensity[1]"`.

        The modules take regressors in their original units, not standardized ones.
        """
        strata = self._strata
        template = self._study.sampling.weight
        modules = {model.name: model.as_module(template) for model in self._models}
        for model in (model for model in self._models if model.family is None):
            # With among=, a calibrated model compares two arms: its own arm and the `among` arm.
            n_outputs, width = model.coef.shape
            arm = model.model_id.arm or 0
            reference = arm if n_outputs + 1 == len(strata.labels) else int(arm > strata.population.strata[0])
            module = PropensityModel(
                width - 1, n_outputs + 1, reference=reference, device=template.device, dtype=template.dtype
            )
            module.load_state_dict(modules[model.name].state_dict())
            modules[model.name] = module
        return modules

    @property
    def terms(self) -> Terms | torch.nn.ModuleList | None:
        """A copy of the feature map that computes the regressors of `models`, if the fit added regressors of its own.

        A fit can add terms by the term search (`search=True`, which looks for nonlinear terms and interactions), or add
        a ridge-regression prediction. If it did neither, the value is None. If the term search was combined with
        `features=Learned(...)`, the value is a `ModuleList` with each fold's map, followed by the map of the ridge
        prediction if there is one.
        """
        data_splits = dict.fromkeys([*self._study.data_splits, self._study.full_sample])
        feature_maps = copy.deepcopy(
            [
                feature_map
                for data_split in data_splits
                for feature_map in data_split.feature_maps
                if isinstance(feature_map, Terms)
            ]
        )
        return torch.nn.ModuleList(feature_maps) if len(feature_maps) > 1 else next(iter(feature_maps), None)

    @property
    def _strata(self) -> Strata:
        """The study's strata: its arms, and any rows without an outcome."""
        return self._study.strata

    @property
    def _fitter(self) -> ArmFitter:
        """The fitter of the regressions that use this fit's weights."""
        return self._propensity_weights.fitter(self._study)

    @property
    def _call_options(self) -> CallOptions:
        """The options that the fit was called with, for looking up unsupported combinations."""
        return self._study.options | {Option.EARLIER_FIT: self._propensity_weights.from_earlier_fit}

    @property
    def _models(self) -> list[Model]:
        """Every fitted model: the propensity models, the regressions, and the models of any overlap weights."""
        weights = self._propensity_weights
        tilting_models = [] if weights.tilting is None else weights.tilting.models
        return weights.models + weights.initial_regressions + self._regressions + tilting_models

    def weights(self, among: Any = None, *, as_tensor: bool = False) -> Any:
        """Return each row's inverse probability weight, `1 / π`, where π is the propensity score of the row's own arm.

        The weights do not include the sample weights. A row that the fit left out has weight 0.

        Args:
            among: An arm's label, for weights that make every arm represent that arm. With `among`, or in a fit made
                with it, the weights are `π_among / π_own`.
            as_tensor: If True, return a tensor on the fit's device instead of a Series.

        Returns:
            A Series named `weight`, with one value for each row of the data that the fit was given, or a tensor.

        Raises:
            DataError: If an argument is invalid, or the fit's weights do not represent the requested population.
        """
        require_choice("as_tensor", as_tensor, (False, True))
        study, strata = self._study, self._strata
        population = strata.population_of_arm(among)
        weights = study.expand_to_data_rows(
            self._propensity_weights.reported_weights(population)
            * strata.in_strata(strata.representing_arms(population))
        )
        return weights if as_tensor else pd.Series(to_numpy(weights.cpu().double()), study.data_index, name="weight")

    @entry_point
    def balance(self, among: Any = None, *, versus: str = "population") -> Balance:
        """Return the covariate balance before and after weighting.

        Args:
            among: An arm's label, for the balance under `weights(among)`, which make every arm represent that arm. None
                gives the balance for the fit's own population.
            versus: `"population"`, to compare each arm with the population that the arm represents; or `"arms"`, for
                the standardized mean difference that papers report. That is each arm's mean minus the first arm's, over
                the root of the two arms' mean variance before weighting. With `among`, the variance is that arm's, and
                if there are three or more arms, the difference is that arm's mean minus each other arm's.

        Returns:
            A `Balance`, with each regressor's standardized differences and each arm's effective sample size.

        Raises:
            DataError: If an argument is invalid, or the fit's weights do not represent the requested population.
        """
        require_choice("versus", versus, ("population", "arms"))
        study, population = self._study, self._strata.population_of_arm(among)
        if population == self._strata.population:
            return Balance(self._balance) if versus == "population" else self._balance_between_arms.versus_arms()
        table = measure_balance(study, self._propensity_weights, population)
        return (
            Balance(table)
            if versus == "population"
            else with_differences_between_arms(study, table, population).versus_arms()
        )

    @cached_property
    def _balance_between_arms(self) -> BalanceTable:
        """The fit's balance table with the differences between the arms, which are measured when first needed."""
        return with_differences_between_arms(self._study, self._balance, self._strata.population)

    @entry_point
    def table_one(self, among: Any = None) -> Table:
        """Describe each arm's covariates before and after weighting, as a paper's Table 1 does.

        A number is shown as "mean (SD)" in its own units, without any missing values. A level of a categorical or 0/1
        covariate is shown as "n (%)". Before weighting, n counts the rows, and the other statistics use the sample
        weights. After weighting, n is the total of weights that are scaled to sum to the arm's number of rows.

        Args:
            among: An arm's label, for the table under `weights(among)`. None gives the table for the fit's own
                population.

        Returns:
            A `Table` of text, which exports to Markdown, LaTeX and HTML. The rows are indexed by covariate and level.
            Both before and after weighting, there is a column for each arm, and one for each standardized mean
            difference (SMD) of `balance(versus="arms")`.

        Raises:
            DataError: If the fit's weights do not represent the requested population, or a feature map has replaced the
                covariates.
        """
        population = self._strata.population_of_arm(among)
        balance = measure_balance(self._study, self._propensity_weights, population)
        return require_covariates(
            summarize_covariates(self._study, self._propensity_weights, population, balance)
        ).table()

    def penalties(self) -> pd.DataFrame:
        """Return the penalty of each fitted model.

        Returns:
            A data frame indexed by `model`. The columns are `penalty` (λ), `selected` (the number of selected
            regressors) and `kkt_residual` (how far the final solution is from meeting the optimality conditions).
        """
        return penalty_table(self._models)

    def coefficients(self) -> pd.DataFrame:
        """Return the coefficients of the selected terms of every model.

        Returns:
            A data frame with the columns `model`, `output`, `term`, `coefficient` (in the term's original units) and
            `standardized` (for one standard deviation of the term). In arm t's propensity model, output k is
            `log(π_k / π_t)`. In a calibrated regression, the output names the group that the arm is weighted to
            represent.
        """
        rows = []
        for model in self._models:
            original_coef = model.scaling.to_original_units(model.coef)
            names = ["(intercept)", *model.scaling.names]
            for m, output in enumerate(model.outputs):
                rows += [(model.name, output, names[j], original_coef[m, j], model.coef[m, j]) for j in model.support]
        return pd.DataFrame(rows, columns=["model", "output", "term", "coefficient", "standardized"])

    @entry_point
    def misfit(self) -> pd.DataFrame:
        """Return the terms that the models appear to omit, and the bias that each term may cause.

        The terms come from the bias check, a short search of the fit's residuals. A fit without an outcome has no
        estimate, so its shifts are NaN.

        Returns:
            A data frame indexed by `term`, which is empty if the check finds no omitted term. The column `estimate`
            names the estimate that appears most biased, `imbalance` is the term's largest standardized difference after
            weighting, and `shift` is how far adding the term would move that estimate, in standard errors.
        """
        return (
            self._misfit or largest_finding(self._study, self._propensity_weights, self._bias_check_tasks())[0].misfit
        ).tidy()

    @entry_point
    def path(self) -> pd.DataFrame:
        """Return the main results at each step of the propensity models' paths of penalties.

        The later models are tuned again at every step. A propensity model whose path is shorter than the others stays
        at its last penalty.

        Returns:
            A data frame indexed by `step` and `term`. The table has the columns of `Estimates.tidy()`, the largest
            standardized difference after weighting (`max_imbalance`), the largest `relative_variance` of an arm's
            weights, the number of regressors that any propensity model has `selected`, and a column `penalty <model>`
            for each propensity model. For a `PropensityFit`, the terms are the arms and the results are the columns of
            `Balance.summary()`.

        Raises:
            DataError: If the fit was given its propensity scores with `propensity`.
            OverlapError: If no weights can be fitted at the first step.
        """
        weights, models = self._propensity_weights, self._propensity_weights.models
        if weights.user_supplied:
            raise DataError("This fit was given its propensity scores, so it has no path. Fit without propensity=.")
        grids = {m.model_id: m.path.lambdas.tolist() if m.path and len(m.path.lambdas) else [m.penalty] for m in models}
        tables: dict[int, pd.DataFrame] = {}
        for step in progress_bar(range(max(map(len, grids.values()))), "Path", self._study.settings.progress):
            fixed_penalties = {model: grid[min(step, len(grid) - 1)] for model, grid in grids.items()}
            try:
                step_weights = run(fit_weights(self._fitter, fixed_penalties, weights.initial_regressions))
                table = self._refit_with_weights(replace(step_weights, tilting=weights.tilting))._path_step_table()
            except OverlapError:  # With refit=True, or at the final tolerance, the path can end sooner.
                if not tables:
                    raise
                break
            selected = {j for model in step_weights.models for j in model.support[1:]}
            penalty_columns = {f"penalty {model.name}": lam for model, lam in fixed_penalties.items()}
            tables[step] = table.assign(**penalty_columns, selected=len(selected))
        return pd.concat(tables, names=["step", "term"])

    def plot_estimate_path(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the main estimates, the largest imbalance and the weights' variance at each step of `path()`.

        The lower axis has the penalty of the propensity model with the longest path, and the upper axis has the number
        of selected regressors. Dotted lines mark the fit's own values. A `PropensityFit` has no panel of estimates.

        Args:
            ax: The matplotlib subplot whose space the panels share. By default, a new figure is made.

        Returns:
            The axes of the top panel.

        Raises:
            DataError: If the fit was given its propensity scores with `propensity`, or was fitted with no penalty.
            OverlapError: If no weights can be fitted at the first step.
        """
        table = self.path()
        model = max(self._propensity_weights.models, key=lambda model: len(model.path.lambdas) if model.path else 0)
        if not model.penalty:
            raise DataError("The propensity models have no penalty, so there is no path to draw. Fit with a penalty.")
        headline = next(iter(self._main_estimates().items()), None)
        estimates = None if headline is None else (headline[0], headline[1].tidy()["estimate"])
        table = table.rename(columns={f"penalty {model.name}": "penalty", "max_after": "max_imbalance"})
        balance = self.balance()
        own_balance = balance.max_after, balance.summary()["relative_variance"].max()
        return plots.plot_estimate_path(table, estimates, own_balance, model.penalty, model.name, ax)

    def plot_weights(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a box plot of each arm's weights, divided by their mean.

        Args:
            ax: The matplotlib axes to draw on. By default, a new figure is made.

        Returns:
            The axes with the plot.
        """
        strata = self._strata
        weights = to_numpy(self._propensity_weights.reported_weights(strata.population))
        arm = to_numpy(strata.stratum)
        groups = {strata.labels[t]: weights[arm == t] / weights[arm == t].mean() for t in strata.weighted_arms}
        return plots.plot_boxes(groups, "Weight, relative to its arm's mean", strata.name, ax, log=True)

    @entry_point
    def plot_overlap(self, ax: "Axes | None" = None, *, arm: Any = None) -> "Axes":
        """Draw the distribution of the propensity score in each arm.

        Two arms get mirrored histograms, before and after weighting. More arms get a box plot for each weighted arm.
        With missing outcomes, the plot shows each row's probability of being in its own arm and having an observed
        outcome.

        Args:
            ax: The matplotlib axes to draw on. By default, a new figure is made.
            arm: The label of the arm whose probability is drawn. By default, the fit's `among` or target population if
                it has one, and otherwise the last arm. The argument must be None in a fit with `target` or with missing
                outcomes.

        Returns:
            The axes with the plot.

        Raises:
            DataError: If `arm` is not a label that this fit can plot.
        """
        return plot_overlap(self._study, self._propensity_weights, arm, ax)

    def _model_with_path(self, name: str | None) -> Model:
        """Return the named model, or by default the first, among the models that have a path of penalties."""
        models = {model.name: model for model in self._models if model.path is not None and len(model.path.lambdas)}
        if not models or (name is not None and name not in models):
            remedy = f"{did_you_mean(name, models)} Use one of {list(models)}." if models else " Fit with a penalty."
            subject = "No model" if name is None else f"No model {name!r}"
            raise DataError(f"{subject} has a path of penalties.{remedy}")
        return models[name or next(iter(models))]

    def plot_cv(self, ax: "Axes | None" = None, *, model: str | None = None) -> "Axes":
        """Draw a model's cross-validated loss against the penalty.

        Args:
            ax: The matplotlib axes to draw on. By default, a new figure is made.
            model: A model's name from the index of `penalties()`. By default, the first model that has a path of
                penalties.

        Returns:
            The axes with the plot.

        Raises:
            DataError: If there is no such model, or its penalty was not chosen by cross-validation.
        """
        chosen_model = self._model_with_path(model)
        if chosen_model.path is None or chosen_model.path.fold_losses is None:
            raise DataError(
                f"The penalty of {chosen_model.name} was fixed, so there is no cross-validation curve. "
                "Fit with penalty=CrossValidation() to get one."
            )
        return plots.plot_cross_validation(
            chosen_model.path.lambdas.numpy(),
            chosen_model.path.fold_losses.numpy(),
            chosen_model.penalty,
            chosen_model.name,
            ax,
        )

    def plot_path(self, ax: "Axes | None" = None, *, model: str | None = None) -> "Axes":
        """Draw a model's standardized coefficients against the penalty.

        Args:
            ax: The matplotlib axes to draw on. By default, a new figure is made.
            model: A model's name from the index of `penalties()`. By default, the first model that has a path of
                penalties.

        Returns:
            The axes with the plot.

        Raises:
            DataError: If there is no such model with a path of penalties.
        """
        chosen_model = self._model_with_path(model)
        assert chosen_model.path is not None
        lambdas, slopes = chosen_model.path.lambdas.numpy(), chosen_model.path.coef.numpy()[:, :, 1:]
        return plots.plot_coefficient_path(
            lambdas, slopes, chosen_model.scaling.names, chosen_model.penalty, chosen_model.name, ax
        )

    def _refit_with_weights(self, propensity_weights: PropensityWeights) -> Self:
        """Return this analysis refitted with other propensity weights."""
        raise NotImplementedError

    def _main_estimates(self) -> dict[str, Estimates]:
        """Return the main estimates, keyed by their captions. The maketables package reads the first entry."""
        return {}

    def _path_step_table(self) -> pd.DataFrame:
        """Return this fit's rows in the table of `path()`."""
        table = pd.concat([estimates.tidy() for estimates in self._main_estimates().values()])
        balance = self.balance()
        relative_variance = balance.summary()["relative_variance"].max()
        return table.assign(max_imbalance=balance.max_after, relative_variance=relative_variance)

    def _with_checks(self) -> Self:
        """Return a copy of the fit with the results of the checks that read its rows. Fit functions call this last."""
        study = self._study
        row_concerns = self._concerns_from_rows()
        if not study.settings.bias_check:
            return replace(self, _stored_concerns=row_concerns)
        bias_concerns, misfit = run_bias_check(study, self._propensity_weights, self._bias_check_tasks)
        return replace(
            self,
            _study=replace(study, unused_map_inputs=None),
            _stored_concerns=row_concerns + bias_concerns,
            _misfit=misfit,
        )

    def _bias_check_input(self) -> BiasCheckInput | None:
        """Return the response, predictions and estimates for the bias check, or None if the fit has no estimates."""
        return None

    def _bias_check_tasks(self) -> Iterator[BiasCheckTask]:
        """Yield one input of the bias check for each of the fit's responses."""
        yield self._bias_check_input(), self._regressions

    def _concerns_from_rows(self) -> list[Concern]:
        """Return the concerns that need a pass over the rows, apart from those of the bias check."""
        study, weights, table = self._study, self._propensity_weights, self._balance
        concerns = low_propensity_concerns(study, weights)
        between_arms = between_arms_concerns(study, weights, table, lambda: self._balance_between_arms)
        # An arm that is far from the population has a warning already.
        if between_arms and all(
            c.code != "poor_balance" for c in balance_concerns(study, weights, table, self._call_options)
        ):
            concerns += between_arms
        return concerns

    def _concerns(self) -> list[Concern]:
        study, propensity_weights = self._study, self._propensity_weights
        concerns = balance_concerns(study, propensity_weights, self._balance, self._call_options)
        concerns += tuning_concerns(self._models, study.sampling.n, study.designs)
        concerns += study.concerns + zero_propensity_concerns(study.strata, propensity_weights) + self._stored_concerns
        return sorted(concerns, key=lambda concern: concern.code not in _ROOT_CAUSE_CODES)

    def _summary_lines(self) -> list[str]:
        study = self._study
        return [
            sample_line(study, self._propensity_weights),
            self._covariates_line(),
            *study.remarks,
            *describe_intervals(self._main_estimates().values()),
        ]

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {
            caption: summary_table(estimates, self._term_labels)
            for caption, estimates in self._summary_estimates().items()
        }
        return tables | dict([self._arms_table()])

    def _arms_table(self) -> tuple[str, pd.DataFrame]:
        """Return the caption and the summary's table of each arm's size, events and balance."""
        between_arms = None
        with suppress(DataError):  # The fit may weight one arm only.
            between_arms = self.balance(versus="arms")
        return arms_table(self._strata, self.balance(), between_arms, self._event_counts())

    def _covariates_line(self) -> str:
        """Return the summary's line that names the first covariates, or "" if the covariates have no names."""
        encoding = self._study.preprocessor.encoding
        return covariates_line(encoding.names if encoding else [])

    def _summary_estimates(self) -> dict[str, Estimates]:
        """Return the estimates of the summary, keyed by their captions. The first are the answer."""
        return self._main_estimates()

    @property
    def _term_labels(self) -> dict[str, str]:
        """The summary's label for each term, in the user's names."""
        return term_labels(self._strata.name, self._strata.arms)

    def _event_counts(self) -> list[float] | None:
        """Return each arm's number of events for the summary, or None if the outcome is not an event."""
        return None

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            # Forward the hooks of the maketables package to the fit's main estimates.
            if name.startswith("__maketables_") and (headline := self._main_estimates()):
                return getattr(next(iter(headline.values())), name)
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}", name=name, obj=self)
