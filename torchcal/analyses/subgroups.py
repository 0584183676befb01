"""Treatment effects within subgroups, with a separate fit that balances the covariates in each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from types import MappingProxyType
from typing import Any, Unpack

import numpy as np
import pandas as pd

from torchcal.analyses.docstrings import document_shared_keywords
from torchcal.analyses.effects import EffectsFit, prepare_effects, read_arms_and_check_outcomes
from torchcal.analyses.result import Result, entry_point
from torchcal.checks.labels import resolve_treated_arm
from torchcal.data.frames.columns import require_complete, require_distinct_spellings
from torchcal.data.frames.roles import read_levels
from torchcal.diagnostics.tables import Table
from torchcal.errors import Concern, DataError, prefix_errors, require_choice
from torchcal.estimates.combining import combine_across_units
from torchcal.estimates.estimates import Estimates, describe_estimand, differences
from torchcal.estimates.intervals import describe_intervals
from torchcal.estimates.reporting import summary_table
from torchcal.estimates.testing import JointTest, describe_test
from torchcal.runtime.sums import RowSums
from torchcal.study.encoded_outcome import Subgroup
from torchcal.study.population import PopulationArguments
from torchcal.study.prepare import open_study_builder
from torchcal.study.settings import Options
from torchcal.study.support import Option

# Decides an error: the largest number of groups that `fit_subgroups` accepts. Each group needs a fit of its own.
_MAX_GROUPS = 50


@dataclass(frozen=True, eq=False, repr=False)
class SubgroupFit(Result, record="subgroup fit"):
    """The result of `fit_subgroups`, which creates it.

    The fit's estimates have terms of the form `"<group>: <term>"`. Estimates from different groups are correlated if
    clusters span the groups. Printing the fit gives its summary.
    """

    _by_column: str
    _groups: list[Any]
    _fits: list[EffectsFit]

    @property
    def fits(self) -> MappingProxyType[Any, EffectsFit]:
        """A read-only mapping from each group's label to the group's own `EffectsFit`."""
        return MappingProxyType(dict(zip(self._groups, self._fits, strict=True)))

    def means(self, among: Any = None, *, sample: bool = False) -> Estimates:
        """Estimate each arm's mean potential outcome in each group.

        Args:
            among: An arm's label, for the means among the rows of that arm. None gives the means in the whole
                population. A fit made with `among` needs the same label here.
            sample: If True, the estimate is the same, but its variance is conditional on the covariates and arms of
                these rows. The interval is then for this sample, not for the population that it was drawn from.

        Returns:
            `Estimates` with one term, `"<group>: <arm>"`, for each group and arm.

        Raises:
            DataError: If an argument is invalid, or the fit's weights do not represent the requested population.
        """
        return self._combine_groups(lambda fit: fit.means(among, sample=sample))

    def ate(self, reference: Any = None, *, sample: bool = False) -> Estimates:
        """Estimate the average treatment effects in each group.

        Args:
            reference: The label of the arm that the other arms are compared with. By default, the first arm.
            sample: If True, the estimate is the same, but its variance is conditional on the covariates and arms of
                these rows. The interval is then for this sample, not for the population that it was drawn from.

        Returns:
            `Estimates` with terms such as `"<group>: 1 - 0"`.

        Raises:
            DataError: If an argument is invalid, or the fit was made with `among`.
        """
        return self._combine_groups(lambda fit: fit.ate(reference, sample=sample))

    def att(self, treated: Any = None, *, sample: bool = False) -> Estimates:
        """Estimate the average effects on the treated in each group.

        Args:
            treated: The label of the arm whose rows the effects refer to. By default, the fit's `among` if it has one,
                and otherwise the last arm.
            sample: If True, the estimate is the same, but its variance is conditional on the covariates and arms of
                these rows. The interval is then for this sample, not for the population that it was drawn from.

        Returns:
            `Estimates` with terms such as `"<group>: 1 - 0"`.

        Raises:
            DataError: If an argument is invalid, or the fit's weights do not represent the requested population.
        """
        arm = resolve_treated_arm(self._fits[0]._strata, treated)
        return self._combine_groups(lambda fit: fit.att(arm, sample=sample))

    def crude(self) -> Estimates:
        """Estimate each arm's mean outcome in each group, with no adjustment for the covariates.

        Returns:
            `Estimates` with one term, `"<group>: <arm>"`, for each group and arm.
        """
        return self._combine_groups(EffectsFit.crude)

    def table_one(self) -> Table:
        """Describe each arm's covariates in each group, before and after weighting.

        Returns:
            Each group's `Fit.table_one`, one below the other, with the group as the first level of the index.

        Raises:
            DataError: If a feature map has replaced the covariates.
        """
        return Table(pd.concat({f"{self._by_column} = {group}": fit.table_one() for group, fit in self.fits.items()}))

    def differences(self, estimand: str | None = None, *, arm: Any = None) -> Estimates:
        """Estimate each group's effects minus the effects in the first group.

        Args:
            estimand: `"ate"` or `"att"`. The default is `"att"` for a fit made with `among`, and otherwise `"ate"`.
            arm: The label of the reference arm for `"ate"` (by default the first), or of the treated arm for `"att"`
                (by default the fit's `among`, or else the last).

        Returns:
            `Estimates` with one term for each effect in each group after the first.

        Raises:
            DataError: If an argument is invalid, or the fit's weights do not represent the requested population.
        """
        effects = self._effects(estimand, arm)
        terms_per_group = len(effects.terms) // len(self._groups)
        return differences(effects, [(j, j % terms_per_group) for j in range(terms_per_group, len(effects.terms))])

    def difference_test(self, estimand: str | None = None, *, arm: Any = None) -> JointTest:
        """Test the hypothesis that the effects are the same in every group.

        Args:
            estimand: `"ate"` or `"att"`. The default is `"att"` for a fit made with `among`, and otherwise `"ate"`.
            arm: The label of the reference arm for `"ate"` (by default the first), or of the treated arm for `"att"`
                (by default the fit's `among`, or else the last).

        Returns:
            A `JointTest`, with the statistic, the number of terms tested and the p-value.

        Raises:
            DataError: If an argument is invalid, or the fit's weights do not represent the requested population.
        """
        return self.differences(estimand, arm=arm).joint_test()

    def _effects(self, estimand: str | None, arm: Any) -> Estimates:
        """Return every group's ATEs or ATTs, or by default the fit's main effects."""
        estimand = estimand or self._fits[0]._strata.default_estimand
        require_choice("estimand", estimand, ("ate", "att"))
        return self.ate(arm) if estimand == "ate" else self.att(resolve_treated_arm(self._fits[0]._strata, arm, "arm"))

    def _combine_groups(self, estimand: Callable[[EffectsFit], Estimates]) -> Estimates:
        """Join the groups' estimates into one `Estimates`, with influence values on the union of their rows."""
        results = [estimand(fit) for fit in self._fits]
        terms = [
            f"{group}: {term}" for group, result in zip(self._groups, results, strict=True) for term in result.terms
        ]
        return describe_estimand(
            combine_across_units(results, [fit._study.used_rows for fit in self._fits], terms),
            grouping=repr(self._by_column),
        )

    def _concerns(self) -> list[Concern]:
        return [
            self._concern_for_group(concern, group) for group, fit in self.fits.items() for concern in fit._concerns()
        ]

    def _concern_for_group(self, concern: Concern, group: Any) -> Concern:
        """Return a concern with its group named. If the remedy names a method, say where to find the group's fit."""
        remedy = concern.remedy
        if "()" in remedy:
            remedy += f" This group's fit is fits[{group!r}]."
        return replace(concern, finding=f"{_group_prefix(self._by_column, group)}: {concern.finding}", remedy=remedy)

    def _title(self) -> str:
        return f"{self._fits[0]._title()}, by {self._by_column}"

    def _summary_lines(self) -> list[str]:
        remarks = [f"{group}: {remark}" for group, fit in self.fits.items() for remark in fit._study.remarks]
        test = f"Test of equal effects: {describe_test(self.difference_test())}"
        return [test, self._fits[0]._covariates_line(), *remarks, *describe_intervals([self._effects(None, None)])]

    def _tables(self) -> dict[str, pd.DataFrame]:
        labels = {
            f"{group}: {term}": f"{self._by_column} = {group}: {label}"
            for group, fit in self.fits.items()
            for term, label in fit._term_labels.items()
        }
        effect = self._fits[0]._strata.default_effects()
        crude = self._combine_groups(lambda fit: fit.crude().contrast(effect.weights, effect.terms))
        captions, arms = zip(*(fit._arms_table() for fit in self._fits), strict=True)
        return {
            next(iter(self._fits[0]._main_estimates())): summary_table(self._effects(None, None), labels),
            "Crude effects, without adjustment": summary_table(crude, labels),
            captions[0]: pd.concat(arms, keys=[f"{self._by_column} = {group}" for group in self._groups]),
        }


@document_shared_keywords(Option.FIT_SUBGROUPS)
@entry_point
def fit_subgroups(
    data: Any = None,
    *,
    by: Any,
    outcome: Any,
    treatment: Any,
    among: Any = None,
    target: str | None = None,
    missing_outcomes: str = "raise",
    **options: Unpack[Options],
) -> SubgroupFit:
    """Estimate treatment effects within each subgroup.

    `fit_effects` is run separately in each group, so that the covariates are balanced within each. The covariates must
    include every confounder.

    Args:
        data: A pandas or polars data frame, or None if every other argument holds its own values.
        by: A column's name, or a vector of the groups' labels, with 2 to 50 distinct values. The treatment must not
            affect the group.
        outcome: A column's name, or a vector.
        treatment: A column's name, or a vector of the arms' labels.
        among: An arm's label, to fit only the models that effects in that arm need, as for the average effect on the
            treated (ATT). Such a fit needs less overlap than the ATE.
        target: None, for each group's rows; or `"overlap"`, for each group's own overlap population (the units that
            could have received any arm).
        missing_outcomes: `"raise"`, for an error if any outcome is missing; or `"weight"`, for outcomes that are
            missing at random given the covariates and the arm. Each arm's rows with an observed outcome are then
            weighted to represent the rows with a missing outcome too.
        **options: The keywords that the fit functions share (`torchcal.Options`), such as `covariates` and `penalty`.
            `propensity` must be known probabilities here, not an earlier fit.

    Returns:
        A `SubgroupFit`. Print it for a summary, call `ate()` or `att()` for each group's effects, or call
        `differences()` or `difference_test()` to compare the groups.

    Raises:
        DataError: If the data or an argument cannot be used, or two options cannot be combined.
        OverlapError: If no weights can balance the covariates.
        ConvergenceError: If a solver stops before it reaches the optimum.
        TypeError: If a keyword is unknown.

    Examples:
        >>> import numpy as np
        >>> import pandas as pd
        >>> import torchcal as tc
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"x": rng.normal(size=800), "age": rng.choice(["old", "young"], 800)})
        >>> data["t"] = rng.binomial(1, 1 / (1 + np.exp(-0.5 * data["x"])))
        >>> effect = np.where(data["age"] == "old", 1, 3)
        >>> data["y"] = effect * data["t"] + data["x"] + rng.normal(size=800)
        >>> fit = tc.fit_subgroups(data, by="age", outcome="y", treatment="t")
        >>> fit.ate().tidy()["estimate"].round().to_dict()
        {'old: 1 - 0': 1.0, 'young: 1 - 0': 3.0}
    """
    population_arguments = PopulationArguments(among, target, missing_outcomes)
    roles = {"outcome": outcome, "treatment": treatment}
    with open_study_builder(Option.FIT_SUBGROUPS, data, options, roles, population_arguments) as builder:
        column = builder.inputs.vector("by", by)
        rows = builder.read_rows(partial(read_arms_and_check_outcomes, builder))
        arms = rows.arms.arms
        encoded_outcome = builder.encode_outcome(rows)
    require_complete(column, "Give those rows a group of their own, or drop them.")
    codes, groups = read_levels(column, RowSums())
    if not 2 <= len(groups) <= _MAX_GROUPS:
        raise DataError(f"by={column.name!r} has {len(groups):,} distinct values. Give from 2 to {_MAX_GROUPS} groups.")
    require_distinct_spellings(column.name, groups)
    prepared, fits = [], []
    # Every group is checked before any is fitted.
    for code, group in enumerate(groups):
        with (
            prefix_errors(_group_prefix(column.name, group)),
            open_study_builder(Option.FIT_SUBGROUPS, data, options, roles, population_arguments) as builder,
        ):
            prepared.append(
                prepare_effects(builder, Subgroup(by, np.flatnonzero(codes == code), arms, encoded_outcome))
            )
    for group, prepared_group in zip(groups, prepared, strict=True):
        with prefix_errors(_group_prefix(column.name, group)):
            fits.append(EffectsFit._from_prepared(prepared_group, options))
    return SubgroupFit(str(column.name), groups, fits)


def _group_prefix(name: Any, group: Any) -> str:
    """Return the words that open a message about one group."""
    return f"In the group where {str(name)!r} is {group!r}"
