"""The stepwise search for one response, which alternates between proposing candidate terms and selecting among them.

The constants in this module were chosen on the tuning designs (see `learners.search`), unless a comment says otherwise.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from torchcal.learners.response import ResidualCovariance, Response, apply_link
from torchcal.learners.search import scan
from torchcal.learners.search.bins import Bins
from torchcal.learners.search.selection import DF_PER_TERM, LeastSquaresProblem, SubsetSelection
from torchcal.learners.search.settings import Search
from torchcal.nn.terms import LINEAR, Factor, Product, evaluate_products

# Changes estimates: after each round, the term search refits a model that is not linear by this many Fisher scoring
# steps. More steps are more exact and take longer.
_SCORING_STEPS = 3
# Changes estimates: among d searched columns, a term needs a squared t statistic of 2 log d for its first factor, plus
# this multiple of log d for each further factor.
_EXTRA_FACTOR_COST = 1.3
# Changes estimates: each knot of a step or a hinge adds this much to the squared t statistic that a term needs.
_KNOT_COST = 3.0
# Changes estimates: each factor after the first also adds this constant to the squared t statistic that a term needs.
_PRODUCT_COST = 3.0
# Changes estimates: each interaction with an arm's indicator adds this much to the squared t statistic that a term
# needs.
_GROUP_INDICATOR_COST = 3.0
# Changes estimates: once a column has a step or a hinge whose squared t statistic exceeds this, its other one-column
# terms need only the cost of a knot. Any part of a nonlinearity that both models omit biases the estimate, whereas an
# unneeded knot only costs a degree of freedom.
_NONLINEAR_SQUARED_T = 25.0
# Changes estimates: a proposed term is evaluated exactly only if its approximate squared t statistic is at least this
# fraction of the 2 log d that a term needs among d searched columns.
_MIN_PROPOSAL_GAIN_SHARE = 0.4
# Changes estimates: with G clusters, the squared t statistic that a term needs is multiplied by 1 + this / G, because a
# false term uses up a share of the clusters' degrees of freedom rather than the rows'. The value was chosen on the
# cluster trials of benchmarks/studies/dense_designs.py.
_CLUSTERS_AT_DOUBLE_COST = 40


@dataclass(frozen=True)
class SearchBudget:
    """Limits on the work of a term search.

    Attributes:
        rows_per_sqrt_n: The number of rows to sample, as a multiple of √n.
        max_columns: The most columns to search.
        max_bins: The most bins for one column.
        max_rounds: The most rounds of proposing and selecting.
        max_parents: The most terms that one round tries to extend by another factor.
        max_proposals: The most extensions that one round evaluates exactly.
        max_pairs: The most products of two columns that one round proposes directly.
        min_improvement: How far a round must lower the selection criterion for another round to follow.
        linear_combinations: Whether to try linear combinations of the columns that interact.
        on_host: Whether to move the sampled rows to the host. Otherwise each of the many small steps waits for the
            device.
    """

    rows_per_sqrt_n: int
    max_columns: int
    max_bins: int
    max_rounds: int
    max_parents: int
    max_proposals: int
    max_pairs: int
    min_improvement: float
    linear_combinations: bool
    on_host: bool = False


@dataclass(frozen=True, eq=False)
class CandidateColumns:
    """The binned columns from which a model's terms are built.

    Attributes:
        bins: The columns' bins.
        indicator_columns: The columns that are group indicators.
        usable: A mask of the columns that the model may use.
    """

    bins: Bins
    indicator_columns: range
    usable: np.ndarray


class StepwiseSearch:
    """The stepwise search for one response. The terms in `base` are always kept, and those in `start` may be dropped.

    Attributes:
        products: The current terms, of which the first `n_forced` are always kept.
        squared_t: The squared t statistic of each current term.
        nonlinear_columns: The columns that have had a strong step or hinge.
        improvement: How far the rounds have lowered the selection criterion.
        offset: The link function at the response's mean.
        predictor: The current linear predictor, less `offset`.
    """

    def __init__(
        self,
        columns: CandidateColumns,
        base: list[Product],
        response: Response,
        search: Search,
        budget: SearchBudget,
        start: Iterable[Product] = (),
    ) -> None:
        self.columns, self.response, self.search, self.budget = columns, response, search, budget
        self.products, self.n_forced = [*base, *start], len(base)
        self.squared_t = np.zeros(len(self.products))
        self.nonlinear_columns: set[int] = set()
        self.improvement = 0.0
        self.log_columns = math.log(max(columns.indicator_columns.start, 8))
        cluster_surcharge = (
            0 if response.clusters is None else _CLUSTERS_AT_DOUBLE_COST / (int(response.clusters.max()) + 1)
        )
        self.strictness = search.strictness * (1 + cluster_surcharge)
        self.mean = response.average(response.values)
        self.offset = float(apply_link(torch.from_numpy(np.array(self.mean)), response.family))
        self.predictor = torch.zeros_like(response.values)
        self._refit()

    @property
    def bins(self) -> Bins:
        """The columns' bins."""
        return self.columns.bins

    def _working_residual_and_weight(self) -> tuple[Tensor, Tensor]:
        """Return the IRLS working residual and weight of the current model."""
        return self.response.working_residual_and_weight(self.predictor + self.offset, self.mean)

    def _winsorized_problem(self) -> tuple[Tensor, ResidualCovariance, float]:
        """Return the working residual, its covariance with outliers downweighted, and the variance at weight 1."""
        residual, weight = self._working_residual_and_weight()
        weight, dispersion = self.response.winsorize(residual, weight)
        covariance = ResidualCovariance.estimate(
            residual, weight, self.response.clusters, DF_PER_TERM * len(self.products)
        )
        return residual, covariance, dispersion * covariance.within_share

    def _refit(self) -> None:
        """Fit the current terms by a few damped Fisher scoring steps, starting from the last linear predictor."""
        values = evaluate_products(self.products, self.bins.x)
        linear = self.response.family.is_linear
        for _ in range(1 if linear else _SCORING_STEPS):
            residual, weight = self._working_residual_and_weight()
            rows = torch.cat([values, (self.predictor + residual)[None]])
            moments = self.bins.sums.total((values * weight) @ rows.T)
            ridge = np.diag(1e-9 * moments.diagonal() + 1e-200)
            self.coef = np.linalg.solve(moments[:, :-1] + ridge, moments[:, -1])
            self.predictor = self.response.damped_step(self.predictor, torch.from_numpy(self.coef).to(values) @ values)

    def _n_factors(self, product: Product) -> int:
        """Return the number of a term's factors, not counting group indicators."""
        return sum(factor.column not in self.columns.indicator_columns for factor in product)

    def _cost(self, product: Product) -> float:
        """Return the squared t statistic that a term needs, which grows with the number of terms it was chosen from."""
        n_factors = self._n_factors(product)
        indicator_cost = _GROUP_INDICATOR_COST * (len(product) - n_factors)
        if n_factors == 1 and not self.nonlinear_columns.isdisjoint(factor.column for factor in product):
            return self.strictness * (_KNOT_COST + indicator_cost)
        n_knots = sum(map(self._has_knot, product))
        n_knots += len(product) == 1 and product[0].kind == LINEAR and math.isfinite(product[0].low)
        column_cost = 2 * self.log_columns + (n_factors - 1) * (_EXTRA_FACTOR_COST * self.log_columns + _PRODUCT_COST)
        return self.strictness * (column_cost + _KNOT_COST * n_knots + indicator_cost)

    def _has_knot(self, factor: Factor) -> bool:
        """Return whether a factor is a step or a hinge of a column with more than two values."""
        return factor.kind != LINEAR and not self.bins.two_valued[factor.column]

    def _parents(self, extra_parents: Iterable[Product]) -> list[Product]:
        """Return the terms to extend: forced terms, selected terms with and without each factor, then the extras."""
        strongest_first = [self.products[j] for j in np.argsort(-self.squared_t, kind="stable") if j >= self.n_forced]
        related = (
            parent
            for product in strongest_first
            for parent in (product, *(rest for rest, _ in scan.drop_each_factor(product)))
        )
        parents = dict.fromkeys([*self.products[: self.n_forced], *related, *extra_parents])
        return list(islice(parents, self.budget.max_parents))

    def _candidates(self, gradient: Tensor, weight: Tensor, dispersion: float) -> list[Product]:
        """Return the current terms, followed by the proposed terms that are worth evaluating exactly."""
        pairs = (
            scan.best_pairs(self.bins, self.columns.usable, gradient, weight, self.budget.max_pairs)
            if self.search.max_factors > 1
            else []
        )
        parents = self._parents((factor,) for pair in pairs for factor in pair)
        min_gain = _MIN_PROPOSAL_GAIN_SHARE * 2 * self.log_columns * self.search.strictness * dispersion
        proposed = {term for pair in pairs for term in (pair[:1], pair[1:], scan.with_factor(pair[:1], pair[1]))}
        extensions = scan.best_extensions(self.bins, self.columns.usable, parents, gradient, weight, min_gain)
        for _, products in islice(extensions, self.budget.max_proposals):
            proposed.update(products)
        proposed.update(
            term for product in self.products[self.n_forced :] for term in scan.neighbours(self.bins, product)
        )
        proposed.update(
            (self.bins.unclipped_factor(product[0].column),) for product in list(proposed) if len(product) == 1
        )
        eligible = (
            product
            for product in proposed.difference(self.products)
            if 0 < self._n_factors(product) <= self.search.max_factors
        )
        return self.products + sorted(eligible, key=lambda product: (len(product), product))

    def _run_round(self) -> bool:
        """Propose candidates and select among them once. Returns whether another round may help."""
        response = self.response
        residual, covariance, dispersion = self._winsorized_problem()
        candidates = self._candidates(covariance.weight * residual, covariance.weight, dispersion)
        known_dispersion = None if response.family.is_linear else dispersion
        problem = LeastSquaresProblem(covariance, known_dispersion, self.bins.sums)
        costs = np.array([self._cost(product) for product in candidates])
        values = evaluate_products([*candidates, ()], self.bins.x)
        values[-1] = self.predictor + residual
        selection = SubsetSelection(problem, values, costs, len(self.products), self.n_forced)
        selection.run(self.search.max_terms)
        self.products, self.squared_t = [candidates[j] for j in selection.selected], selection.squared_t
        strong_terms = (
            product
            for product, squared_t in zip(self.products, self.squared_t, strict=True)
            if squared_t > _NONLINEAR_SQUARED_T
        )
        self.nonlinear_columns |= {
            product[0].column for product in strong_terms if len(product) == 1 and self._has_knot(product[0])
        }
        self.improvement += selection.improvement
        if selection.improvement:
            self._refit()
        return selection.improvement > self.budget.min_improvement

    def run(self, required_columns: range | None = None) -> bool:
        """Run rounds until one brings almost no improvement.

        Returns False, and stops early, if `required_columns` is given and a round ends with no term that uses one.
        """
        for _ in range(self.budget.max_rounds):
            improved = self._run_round()
            if required_columns and not any(
                factor.column in required_columns for product in self.products for factor in product
            ):
                return False
            if not improved:
                break
        return True

    def is_better_than(self, other: "StepwiseSearch") -> bool:
        """Return whether this model has a lower selection criterion than `other`, on the other's working problem."""
        residual, covariance, dispersion = other._winsorized_problem()
        before, after = covariance.whiten(torch.stack([residual, residual + other.predictor - self.predictor]))
        rss_decrease = (before.square() - after.square()).sum()
        cost, other_cost = (sum(map(stepwise._cost, stepwise.products[self.n_forced :])) for stepwise in (self, other))
        return float(self.bins.sums.total(rss_decrease)) > (cost - other_cost) * dispersion
