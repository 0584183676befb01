"""The bias check: a short search for terms that predict a fit's residuals, and how far they would shift each estimate.

If arm t's regression lacks a function g, adding g shifts the arm's augmented mean by the mean of g in the population,
minus the weighted mean of g in the arm. The search is a brief run of the term search, which builds nonlinear terms and
interactions from the regressors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from torchcal.arms.weighting import PropensityWeights
from torchcal.checks.bias_inputs import BiasCheckInput, CheckedEstimate, SlopeWeights
from torchcal.checks.dense import dense_shifts
from torchcal.checks.imbalance import Imbalance, TableRow, largest_by_magnitude
from torchcal.checks.level_shifts import LevelShifts
from torchcal.checks.outliers import Outliers, find_outliers
from torchcal.estimates.sampling import Sampling
from torchcal.learners.response import Response
from torchcal.learners.search.searcher import Groups, TermSearcher
from torchcal.learners.search.settings import Search
from torchcal.learners.search.stepwise import SearchBudget
from torchcal.nn.families import GAUSSIAN
from torchcal.nn.terms import Product, evaluate_products
from torchcal.runtime.indexing import combine_rows
from torchcal.runtime.reductions import row_totals
from torchcal.study.learning import build_search_space_with_inputs, build_treatment_tasks
from torchcal.study.study import Study

# Decides a warning: the limits on the work of the bias check's first, short search. Larger limits find more of a bias,
# and take longer. Chosen on the designs used to tune the term search.
_SHORT_SEARCH_LIMITS = SearchBudget(
    rows_per_sqrt_n=64,
    max_columns=128,
    max_bins=16,
    max_rounds=2,
    max_parents=16,
    max_proposals=32,
    max_pairs=4,
    min_improvement=40,
    linear_combinations=False,
    on_host=True,
)
# Decides a warning: the limits of the bias check's second, longer search, which follows an inconclusive first search.
_LONG_SEARCH_LIMITS = replace(_SHORT_SEARCH_LIMITS, rows_per_sqrt_n=128, max_bins=32, max_rounds=6, min_improvement=10)
# Decides a warning: the bias check looks for at most this many terms, each a product of at most this many factors.
_SEARCH_SETTINGS = Search(max_factors=3, max_terms=24)
# Decides a warning: a fit warns of probable bias if the missing terms would shift an estimate by at least this many
# standard errors. A bias of one standard error lowers the coverage of a 95% interval to 83%.
LARGE_SHIFT = 1.0
# Decides a warning: a short search finds only part of a bias, so a longer search follows an inconclusive one, provided
# that the first search's terms lowered its criterion by more than this many residual variances. Chosen on the designs
# used to tune the term search.
_MIN_PROGRESS_FOR_LONG_SEARCH = 100.0
# Decides a warning: the short search is inconclusive if its terms' shifts, whatever their signs, add up to more than
# this many standard errors, but give no warning. Chosen on the designs used to tune the term search.
_MIN_SHIFT_FOR_LONG_SEARCH = 0.4
# Implementation detail: how many estimates are checked at once for bias spread over many columns. That check holds
# several numbers for each row and estimate, and a fit with many arms has many estimates.
_ESTIMATES_PER_BATCH = 6
# Decides a warning: terms are selected because they look strong, which exaggerates their shift. The shift is therefore
# reduced by this many of its own standard errors before it is compared with the threshold for a warning.
_SELECTION_MARGIN = 2.0
# Decides a warning: the corresponding margin after the longer search, which runs only once strong terms have been
# found, and chooses many of its terms without looking at the response.
_LONG_SEARCH_MARGIN = 1.0
# Decides a warning: correct weights leave some imbalance by chance, which the standard errors already allow for. Among
# a projection's many slopes, that imbalance would often look like a large shift. So a slope's shift must also exceed
# what chance would give, in any of the slopes, with this probability.
_SLOPE_FALSE_ALARM_RATE = 0.02
# Decides a warning: the corresponding probability for an effect under known propensity scores, whose weights are
# correct unless the user is mistaken.
_TRIAL_FALSE_ALARM_RATE = 0.005
# Implementation detail: eigenvalues of the terms' correlation matrix below this share of the largest count as 0.
_RANK_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class MisfitTable:
    """The table of the terms that the bias check found, for one estimate.

    Attributes:
        estimate: The estimate's name. The name is empty in a fit of weights alone, whose shifts are NaN.
        terms: The terms' names.
        imbalance: Each term's largest standardized difference after weighting.
        shift: How far adding each term would shift the estimate, in standard errors.
    """

    estimate: str
    terms: list[str]
    imbalance: np.ndarray
    shift: np.ndarray

    @property
    def total_shift(self) -> float:
        """How far adding all the terms would shift the estimate, in standard errors."""
        return float(self.shift.sum())

    def tidy(self) -> pd.DataFrame:
        """The columns `estimate`, `imbalance` and `shift`, indexed by term, with the largest shift first."""
        columns = {"estimate": self.estimate, "imbalance": self.imbalance, "shift": self.shift}
        table = pd.DataFrame(columns, index=pd.Index(self.terms, name="term", dtype=object))
        return table.iloc[np.lexsort((-np.abs(self.imbalance), -np.abs(np.nan_to_num(self.shift))))]


@dataclass(frozen=True, eq=False)
class BiasFinding:
    """The result of the bias check for one estimate. Shifts are in standard errors of the estimate.

    Attributes:
        misfit: The table of terms.
        std_error: The estimate's standard error.
        outliers: The outliers of each column that has some, with the shift that is due to them.
        dense_shift: The part of the total shift that comes from many columns together.
        margin: How much of the shift from single terms may be noise.
    """

    misfit: MisfitTable
    std_error: float
    outliers: list[tuple[Outliers, float]] = field(default_factory=list)
    dense_shift: float = 0.0
    margin: float = 0.0

    @property
    def adjusted_shift(self) -> float:
        """The absolute total shift minus the margin, or the largest shift from outliers if that is larger."""
        return max([abs(self.misfit.total_shift) - self.margin, *(abs(shift) for _, shift in self.outliers)])


def _make_searcher(study: Study, sampling: Sampling, rows: Tensor, signals: list[Tensor]) -> TermSearcher:
    """Set up a short term search on the marked `rows`. Columns are screened against the arms and the `signals`."""
    order, strata = study.full_sample.rows, study.strata
    groups = Groups.from_arms(strata.stratum.where(rows, -1)[order], len(strata.labels))
    signals = [*(task.values.to(sampling.weight) for task in build_treatment_tasks(strata)), *signals]
    return TermSearcher(
        build_search_space_with_inputs(study, sampling, groups),
        torch.stack(signals)[:, order],
        _SEARCH_SETTINGS,
        _SHORT_SEARCH_LIMITS,
    )


class BiasCheck:
    """The bias check of one response. A second search reuses all the work that doesn't depend on the terms found.

    `df_share` is the regressions' degrees of freedom as a share of the rows.
    """

    def __init__(
        self, study: Study, propensity_weights: PropensityWeights, check_input: BiasCheckInput, df_share: float
    ) -> None:
        self.study, self.propensity_weights, self.check_input, self.df_share = (
            study,
            propensity_weights,
            check_input,
            df_share,
        )
        strata = study.strata
        self.sampling = propensity_weights.model_sampling(study.sampling)
        self.order = study.full_sample.rows
        has_model = strata.in_strata(strata.weighted_arms)
        residual = (check_input.response - row_totals(check_input.prediction * strata.membership)) * has_model
        self.searcher = _make_searcher(
            study, self.sampling, has_model, [check_input.response * strata.observed, residual]
        )
        self.residual = self.searcher.search_space.response(residual, has_model, GAUSSIAN)
        self._imbalance_cache: dict[tuple[int | None, SlopeWeights | None], tuple[Imbalance, list[LevelShifts]]] = {}

    def findings(self) -> list[BiasFinding]:
        """Return a finding for each estimate, from a longer search if the short one is inconclusive."""
        findings, progress = self._search_residuals(_SELECTION_MARGIN)
        gross_shifts = [np.abs(finding.misfit.shift).sum() for finding in findings]
        if (
            progress > _MIN_PROGRESS_FOR_LONG_SEARCH
            and max(gross_shifts) > _MIN_SHIFT_FOR_LONG_SEARCH
            and max(abs(finding.misfit.total_shift) - finding.margin for finding in findings) < LARGE_SHIFT
        ):
            self.searcher.sample_and_bin(_LONG_SEARCH_LIMITS)
            estimate = self.check_input.estimates[int(np.argmax(gross_shifts))]
            return self._search_residuals(_LONG_SEARCH_MARGIN, self._imbalanced_terms(estimate))[0]
        return findings

    def _imbalanced_terms(self, estimate: CheckedEstimate) -> list[Product]:
        """The terms on which an estimate's weighted arms still differ, found without looking at the response.

        A search of noisy residuals spends its terms on what predicts best, which need not be what is imbalanced, so its
        shift varies with the sampled rows. Keeping these terms too is the double selection of Belloni, Chernozhukov and
        Hansen (2014).
        """
        imbalance = self._measure_imbalance(estimate)[0]
        by_row = combine_rows(estimate.contrast, imbalance.imbalance_weights) / imbalance.weight
        response = replace(self.residual, values=by_row.nan_to_num_(0) * self.sampling.n)
        return self.searcher.select_terms(response).products[1:]

    def _measure_imbalance(self, estimate: CheckedEstimate) -> tuple[Imbalance, list[LevelShifts]]:
        """The imbalance for an estimate's population, and the shifts from covariates with many levels. Cached."""
        key = (estimate.population.arm, estimate.slope)
        if key not in self._imbalance_cache:
            imbalance = Imbalance(self.study, self.propensity_weights, estimate.population, estimate.slope)
            shifts = [
                LevelShifts(self.study.strata, self.sampling, self.order, self.check_input, levels, imbalance)
                for levels in self.searcher.categoricals
            ]
            self._imbalance_cache[key] = imbalance, shifts
        return self._imbalance_cache[key]

    def _search_residuals(self, margin_z: float, forced: Sequence[Product] = ()) -> tuple[list[BiasFinding], float]:
        """Search the residuals once, keeping the `forced` terms. Each finding's margin is `margin_z` standard errors.

        Returns each estimate's finding, and the decrease in the search's criterion.
        """
        searcher = self.searcher
        findings = []
        model = searcher.select_terms(self.residual, range(len(searcher.indicator_columns)), forced)
        products, slopes = model.products[1:], model.coef[: len(self.study.strata.arms), 1:]
        units = searcher.units
        values = searcher.table.evaluate(products)
        names = [units.name(product) for product in products]
        outliers = list(find_outliers(searcher, (factor.column for product in products for factor in product)))
        fitted = _term_contributions(values, model.coef, searcher.search_space.groups.codes).sum(0)
        remainder = replace(self.residual, values=self.residual.values - fitted)
        sample = searcher.sampled_response(remainder)
        contributions = _term_contributions(
            evaluate_products(products, searcher.bins.x), model.coef, searcher.group_codes
        )
        covariance = _relative_covariance(sample, contributions, searcher.group_codes, len(model.coef))
        estimates = self.check_input.estimates
        batches = (
            estimates[first : first + _ESTIMATES_PER_BATCH] for first in range(0, len(estimates), _ESTIMATES_PER_BATCH)
        )
        for estimate, dense_rows in (pair for batch in batches for pair in self._dense_rows(batch, remainder, sample)):
            imbalance, level_shifts = self._measure_imbalance(estimate)
            # With no terms, `slopes` serves as an empty matrix of the right shape.
            differences, standardized = imbalance.mean_differences(values) if products else (slopes, slopes)
            shifts = estimate.contrast @ (slopes * differences) / estimate.std_error
            rows = [
                *zip(names, largest_by_magnitude(standardized[estimate.contrast != 0]), shifts, strict=True),
                *dense_rows,
            ]
            rows += [row for shift in level_shifts for row in shift.table_rows(estimate)]
            outlier_shifts = [
                (column, _shift_from_outliers(self.sampling, self.order, column, estimate, products, shifts))
                for column in outliers
            ]
            dense_shift = sum(row[2] for row in dense_rows)
            margin = margin_z * float(max(shifts @ covariance @ shifts, 0)) ** 0.5
            if estimate.slope is not None or self.propensity_weights.is_known:
                chance_std = (
                    imbalance.chance_shift_std(values, estimate.contrast[:, None] * slopes) / estimate.std_error
                )
                rate = _TRIAL_FALSE_ALARM_RATE if estimate.slope is None else _SLOPE_FALSE_ALARM_RATE
                margin = max(margin, -special.ndtri(rate / 2 / len(estimates)) * chance_std - LARGE_SHIFT)
            findings.append(
                BiasFinding(_misfit_table(estimate.name, rows), estimate.std_error, outlier_shifts, dense_shift, margin)
            )
        return findings, model.improvement

    def _dense_rows(
        self, estimates: list[CheckedEstimate], remainder: Response, sample: Response
    ) -> list[tuple[CheckedEstimate, list[TableRow]]]:
        """Pair each estimate with its rows of the table for many columns together.

        `remainder` has the residuals that the single terms leave, and `sample` has those on the searched rows.
        """
        imbalances = [self._measure_imbalance(estimate)[0] for estimate in estimates]
        imbalance_weights = remainder.weight.new_empty(len(estimates), len(remainder.weight))
        for destination, estimate, imbalance in zip(imbalance_weights, estimates, imbalances, strict=True):
            destination.copy_(combine_rows(estimate.contrast, imbalance.imbalance_weights))
        rows: list[list[TableRow]] = [[] for _ in estimates]
        for shift in dense_shifts(self.searcher, remainder, sample, imbalance_weights, self.df_share):
            for j in np.flatnonzero(shift.shifts):
                differences = imbalances[j].mean_differences(shift.values[j, None])[1][estimates[j].contrast != 0]
                rows[j].append(
                    (shift.name, largest_by_magnitude(differences)[0], shift.shifts[j] / estimates[j].std_error)
                )
        return list(zip(estimates, rows, strict=True))


def _term_contributions(values: Tensor, coef: np.ndarray, groups: Tensor) -> Tensor:
    """Terms' `values` `(q, n)` times their coefficients in each row's group. Column 0 of `coef` is the intercept."""
    return torch.from_numpy(coef[:, 1:].T).to(values)[:, groups].mul_(values) if len(values) else values


def _relative_covariance(residual: Response, contributions: Tensor, groups: Tensor, n_groups: int) -> np.ndarray:
    """The robust covariance `(q, q)` of the terms' contributions `(q, n)` to a model, relative to their sizes.

    Similar terms can have large shifts that cancel, so the noise of the total shift depends on their covariances.
    """
    indicators = groups == torch.arange(n_groups, device=groups.device).unsqueeze(1)
    x = torch.cat([contributions, indicators.to(contributions)]).to(residual.weight)
    scores = x * residual.weight * residual.values
    if residual.clusters is not None:
        scores = torch.zeros_like(scores).index_add_(1, residual.clusters, scores)
    gram, score_products = residual.sums.totals((x * residual.weight) @ x.T, scores @ scores.T)
    scale = np.sqrt(gram.diagonal().clip(min=1e-300))
    inverse = np.linalg.pinv(gram / scale / scale[:, None], _RANK_TOLERANCE, hermitian=True) / scale / scale[:, None]
    return np.asarray(inverse[:-n_groups] @ score_products @ inverse[:, :-n_groups])


def _misfit_table(name: str, rows: list[TableRow]) -> MisfitTable:
    """Collect rows into the table for the estimate with this name."""
    numbers = np.array([row[1:] for row in rows], dtype=np.float64).reshape(-1, 2)
    return MisfitTable(name, [row[0] for row in rows], numbers[:, 0], numbers[:, 1])


def _shift_from_outliers(
    sampling: Sampling,
    order: Tensor,
    outliers: Outliers,
    estimate: CheckedEstimate,
    products: list[Product],
    shifts: np.ndarray,
) -> float:
    """The shift due to a column's outliers: from the terms in that column or from dropping those rows, if larger."""
    weight = sampling.weight[order]
    influence, total_weight = sampling.sums.total(
        torch.stack([(weight * outliers.rows) @ estimate.influence[order], weight.sum()])
    )
    from_terms = shifts[[any(factor.column == outliers.column for factor in product) for product in products]].sum()
    return float(max(from_terms, -influence / total_weight / estimate.std_error, key=abs))


def check_weights(study: Study, propensity_weights: PropensityWeights) -> BiasFinding:
    """For a fit with no outcome, find the terms on which the weighted arms still differ from the population."""
    strata = study.strata
    imbalance = Imbalance(study, propensity_weights, strata.population)
    all_rows = torch.ones_like(strata.stratum, dtype=torch.bool)
    searcher = _make_searcher(study, propensity_weights.model_sampling(study.sampling), all_rows, [])
    inverse_order = study.full_sample.rows.argsort()
    products: dict[Product, None] = {}
    for t in strata.weighted_arms:
        row_imbalance = (imbalance.imbalance_weights[t] / imbalance.weight)[inverse_order] * study.sampling.n
        response = searcher.search_space.response(
            row_imbalance, strata.in_strata([t, *strata.other_strata(t)]), GAUSSIAN
        )
        products |= dict.fromkeys(searcher.select_terms(response).products[1:])
    differences = largest_by_magnitude(imbalance.mean_differences(searcher.table.evaluate(list(products)))[1])
    units = searcher.units
    rows = [(units.name(term), difference, np.nan) for term, difference in zip(products, differences, strict=True)]
    return BiasFinding(_misfit_table("", rows), np.nan)
