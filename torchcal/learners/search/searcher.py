"""Runs the term search on one design, for several responses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.standardized import Regressors
from torchcal.estimates.sampling import Sampling
from torchcal.learners.response import Response
from torchcal.learners.ridge.prediction import RidgePrediction, SparseModel
from torchcal.learners.search.bins import Bins
from torchcal.learners.search.levels import find_many_level_covariates
from torchcal.learners.search.linear_combinations import propose_linear_combinations
from torchcal.learners.search.naming import OriginalUnits
from torchcal.learners.search.settings import Search
from torchcal.learners.search.stepwise import CandidateColumns, SearchBudget, StepwiseSearch
from torchcal.learners.search.table import SearchColumns, rows_to_search, sample_rows, screen_columns
from torchcal.nn.families import Family
from torchcal.nn.terms import ABOVE, Product
from torchcal.runtime.indexing import download_codes, index_tensor
from torchcal.runtime.sums import on_host

# Changes estimates: the term search cuts a column into at least this many quantile bins, ties permitting, however few
# rows there are.
_MIN_BINS = 8
# Changes estimates: in a small sample, the term search uses one quantile bin for every this many rows. Fewer rows per
# bin would give more candidate knots, each with less data.
_MIN_ROWS_PER_BIN = 32


@dataclass(frozen=True, eq=False)
class Groups:
    """Groups of rows, such as the arms, between which a response may differ in any way.

    Attributes:
        codes: Each row's group, numbered from 0, or −1 to leave the row out.
        indicators: Booleans `(indicators, groups)`. Each row marks a set of groups that a model may distinguish from
            the other groups.
    """

    codes: Tensor
    indicators: np.ndarray

    @classmethod
    def from_arms(cls, codes: Tensor, n_arms: int) -> "Groups":
        """Return one group for each arm, each with an indicator. Two arms need only the second arm's indicator."""
        indicators = np.eye(n_arms, dtype=bool)
        return cls(codes, indicators[1:] if n_arms == 2 else indicators)


@dataclass(frozen=True, eq=False)
class SearchSpace:
    """The regressors and rows to search. Every vector in a search has one entry for each row of the design.

    Attributes:
        regressors: The standardized design.
        n_searchable: How many of the regressors, from the first, may be searched.
        order: The position in the study of each row of the design.
        groups: The groups of the design's rows.
        sampling: The sample weights and clusters, in the study's order of rows.
        seed: The seed of the search's random draws.
    """

    regressors: Regressors
    n_searchable: int
    order: Tensor
    groups: Groups
    sampling: Sampling
    seed: int

    def response(self, values: Tensor, observed: Tensor, family: Family) -> Response:
        """Build a response, reordering the study's rows to match the design's. Unobserved rows get weight 0."""
        weight, clusters, order = self.sampling.weight, self.sampling.clusters, self.order
        clusters = None if clusters is None else clusters[order].unique(return_inverse=True)[1]
        values = values.to(weight).where(observed, 0)[order]
        return Response(values, (weight * observed)[order], family, clusters, self.sampling.sums)


@dataclass(frozen=True, eq=False)
class SelectedModel:
    """The model that the search selected for one response.

    The group indicators are removed from the terms. Each group has its own coefficients instead.

    Attributes:
        products: The terms, starting with the constant.
        coef: Each group's coefficients, `(groups, terms)`.
        improvement: How far the terms lowered the selection criterion, in units of the residual variance.
        ridge: The ridge-regression prediction that makes up the rest of the model, if one was kept.
    """

    products: list[Product]
    coef: np.ndarray
    improvement: float = 0.0
    ridge: RidgePrediction | None = None


class TermSearcher:
    """Bins a sample of a design's rows once, and then selects terms for each response that it is given.

    Args:
        search_space: The regressors and rows to search.
        signals: Vectors `(q, n)` for screening. If there are too many columns, those most strongly associated with one
            of these vectors are kept.
        search: The user's settings.
        budget: The limits on the work.

    Attributes:
        categoricals: The covariates with many levels, whose dummies are not searched.
        eligible: A mask of the regressors from which the table's columns were chosen.
        n_columns: The number of searched columns.
        indicator_columns: The column numbers of the group indicators, which follow the searched columns.
        rows: The sampled rows.
        group_codes: The groups of the sampled rows.
        n_sampled: The number of sampled rows, over all processes.
    """

    def __init__(self, search_space: SearchSpace, signals: Tensor, search: Search, budget: SearchBudget) -> None:
        regressors, sums = search_space.regressors, search_space.sampling.sums
        self.search_space, self.search, self.sums = search_space, search, sums
        self.categoricals = find_many_level_covariates(regressors, search_space.n_searchable, sums)
        self.eligible = (np.arange(len(regressors.penalty_factors)) < search_space.n_searchable) & (
            regressors.scaling.scale > 0
        )
        for categorical in self.categoricals:
            self.eligible[categorical.columns] = False
        screened = screen_columns(regressors, self.eligible, signals, budget.max_columns, sums)
        self.n_columns = len(screened)
        self.indicator_columns = range(self.n_columns, self.n_columns + len(search_space.groups.indicators))
        self.table = SearchColumns(
            regressors.design, screened, self.indicator_columns.stop, np.zeros((0, self.n_columns))
        )
        self.sample_and_bin(budget)

    def sample_and_bin(self, budget: SearchBudget) -> None:
        """Sample and bin the rows that a budget allows. The screened columns and the categoricals do not change."""
        groups, sums = self.search_space.groups, self.sums
        codes = download_codes(groups.codes, groups.indicators.shape[1])
        max_rows = self.search.max_rows or rows_to_search(
            sum(sums.gather(int((codes >= 0).sum()))), budget.rows_per_sqrt_n
        )
        rows = sample_rows(codes, groups.indicators.shape[1], max_rows, self.search_space.seed, sums)
        self.budget = budget
        self.n_sampled = sum(sums.gather(len(rows)))
        self.rows = self.table.design.device_index(rows)
        x, extremes = self._to_search_device(*self.table.take(rows))
        self.extremes = sums.maximum(extremes) * np.array([[-1], [1]])
        self.group_codes = index_tensor(codes[rows], x.device)
        self._bin(torch.cat([x, torch.from_numpy(groups.indicators).to(x)[:, self.group_codes]]))

    def _to_search_device(self, *tensors: Tensor) -> list[Tensor]:
        """Move tensors to the host if the budget says to search there."""
        return on_host(*tensors) if self.budget.on_host else list(tensors)

    def sampled_response(self, response: Response) -> Response:
        """Return a response on the sampled rows, on the same device as the bins."""
        sampled = response.take(self.rows)
        values, weight, *clusters = self._to_search_device(
            *(x for x in (sampled.values, sampled.weight, sampled.clusters) if x is not None)
        )
        return replace(sampled, values=values, weight=weight, clusters=clusters[0] if clusters else None)

    def _bin(self, x: Tensor) -> None:
        """Cut the columns of `x` into as many bins as the budget and the sample size allow."""
        n_bins = min(self.budget.max_bins, max(_MIN_BINS, self.n_sampled // _MIN_ROWS_PER_BIN))
        self.bins = Bins(x, n_bins, self.extremes, self.sums)

    @property
    def units(self) -> OriginalUnits:
        """The converter from the search's standardized terms to the user's units and names."""
        return OriginalUnits(self.bins, self.table, self.search_space.regressors.scaling)

    def select_terms(
        self, response: Response, usable_indicators: Sequence[int] = (), forced: Sequence[Product] = ()
    ) -> SelectedModel:
        """Select the terms of a response.

        `usable_indicators` lists the group indicators that the model may use, and `forced` has terms that it must keep.
        """
        groups = self.search_space.groups
        sample = self.sampled_response(response)
        members = self.group_codes == torch.arange(
            groups.indicators.shape[1], device=self.group_codes.device
        ).unsqueeze(1)
        present = groups.indicators[:, self.sums.total((members * sample.weight).sum(1)) > 0]
        if not self.n_columns or not present.size:
            return SelectedModel([()], np.zeros((groups.indicators.shape[1], 1)))
        varying = [j for j in usable_indicators if present[j].any() and not present[j].all()]
        base: list[Product] = [
            (),
            *((self.bins.linear_factor(self.n_columns + j),) for j in _independent_indicators(present, varying)),
            *forced,
        ]
        stepwise = StepwiseSearch(self._candidate_columns(varying), base, sample, self.search, self.budget)
        stepwise.run()
        if self.budget.linear_combinations:
            stepwise = self._try_linear_combinations(stepwise, varying)
        return self._to_group_coefficients(stepwise)

    def sparse_model(self, model: SelectedModel) -> SparseModel:
        """Return a model with its terms evaluated on all the rows."""
        return SparseModel(self.table.evaluate(model.products), model.coef, np.array([*map(len, model.products)]))

    def fitted_means(self, response: Response, model: SelectedModel) -> Tensor:
        """Return each row's fitted mean."""
        predictor = (
            model.ridge.predictor if model.ridge else self.sparse_model(model).predictor(self.search_space.groups.codes)
        )
        return response.family.mean(predictor)

    def _candidate_columns(self, usable_indicators: list[int]) -> CandidateColumns:
        """Return the binned columns, of which a model may use all except the group indicators that are not listed."""
        usable = np.ones(len(self.bins.x), dtype=bool)
        usable[self.indicator_columns] = np.isin(np.arange(len(self.indicator_columns)), usable_indicators)
        return CandidateColumns(self.bins, self.indicator_columns, usable)

    def _try_linear_combinations(self, stepwise: StepwiseSearch, usable_indicators: list[int]) -> StepwiseSearch:
        """Search again with linear combinations of columns in place of their terms, and keep the better model."""
        table, bins = self.table, self.bins
        directions = propose_linear_combinations(
            bins, self.n_columns, stepwise.products, stepwise.coef, table.linear_combinations
        )
        if not len(directions):
            return stepwise
        self.table = replace(table, linear_combinations=np.vstack([table.linear_combinations, directions]))
        self._bin(torch.cat([bins.x, torch.from_numpy(directions).to(bins.x) @ bins.x[: self.n_columns]]))
        base = stepwise.products[: stepwise.n_forced]
        combined_columns = set(np.flatnonzero(directions.any(0)).tolist())
        other_terms = [
            product
            for product in stepwise.products[len(base) :]
            if combined_columns.isdisjoint(factor.column for factor in product)
        ]
        alternative = StepwiseSearch(
            self._candidate_columns(usable_indicators), base, stepwise.response, self.search, self.budget, other_terms
        )
        if alternative.run(range(len(bins.x), len(self.bins.x))) and alternative.is_better_than(stepwise):
            return alternative
        self.table, self.bins = table, bins
        return stepwise

    def _to_group_coefficients(self, stepwise: StepwiseSearch) -> SelectedModel:
        """Return a search's model with the group indicators removed from the terms and folded into the coefficients."""
        indicators = self.search_space.groups.indicators
        terms: dict[Product, np.ndarray] = {(): np.full(indicators.shape[1], stepwise.offset)}
        for product, slope in zip(stepwise.products, stepwise.coef, strict=True):
            term = tuple(factor for factor in product if factor.column not in self.indicator_columns)
            in_groups = np.ones(indicators.shape[1])
            for indicator in set(product) - set(term):
                in_groups *= indicators[indicator.column - self.n_columns] == (indicator.kind == ABOVE)
            terms[term] = terms.get(term, 0) + slope * in_groups
        return SelectedModel(list(terms), np.column_stack(list(terms.values())), stepwise.improvement)


def _independent_indicators(indicators: np.ndarray, candidates: list[int]) -> list[int]:
    """Return the candidate indicators that are linearly independent of the constant and of the earlier candidates."""
    independent: list[int] = []
    for j in candidates:
        if (
            np.linalg.matrix_rank(np.vstack([np.ones(indicators.shape[1]), indicators[[*independent, j]]]))
            == len(independent) + 2
        ):
            independent.append(j)
    return independent
