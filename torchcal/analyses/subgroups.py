"""Effects within subgroups, each balanced by its own fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from types import MappingProxyType
from typing import Any, Unpack

import numpy as np
import pandas as pd

from torchcal.analyses.effects import EffectsFit, arms_with_outcomes, read_effects
from torchcal.analyses.result import Result, entry_point
from torchcal.checks.labels import treated_arm
from torchcal.data.frames.columns import require_complete, require_distinct_spellings
from torchcal.data.frames.roles import read_levels
from torchcal.diagnostics.summary import chi_squared_text
from torchcal.errors import Concern, DataError, naming, require_choice
from torchcal.estimates.combining import combine
from torchcal.estimates.estimates import Estimates, JointTest, described, differences
from torchcal.runtime.sums import RowSums
from torchcal.study.coding import Subgroup
from torchcal.study.population import Aim
from torchcal.study.prepare import reading
from torchcal.study.settings import Options
from torchcal.study.support import Option

_MOST_GROUPS = 50


@dataclass(frozen=True, eq=False, repr=False)
class SubgroupFit(Result, record="subgroup fit"):
    """The result of `fit_subgroups`. Its terms read `"<group>: <term>"`, and covary if clusters span the groups."""

    _name: str
    _groups: list[Any]
    _fits: list[EffectsFit]

    @property
    def fits(self) -> MappingProxyType[Any, EffectsFit]:
        """Each group's own fit, by the group's label."""
        return MappingProxyType(dict(zip(self._groups, self._fits, strict=True)))

    def means(self, among: Any = None, *, sample: bool = False) -> Estimates:
        """Each arm's mean in each group. See `EffectsFit` for `sample`."""
        return self._combined(lambda fit: fit.means(among, sample=sample))

    def ate(self, reference: Any = None, *, sample: bool = False) -> Estimates:
        """The average treatment effects in each group."""
        return self._combined(lambda fit: fit.ate(reference, sample=sample))

    def att(self, treated: Any = None, *, sample: bool = False) -> Estimates:
        """The effects in one arm, in each group."""
        arm = treated_arm(self._fits[0]._strata, treated)
        return self._combined(lambda fit: fit.att(arm, sample=sample))

    def differences(self, estimand: str | None = None, *, arm: Any = None) -> Estimates:
        """Each group's effects less the first group's.

        Args:
            estimand: `"ate"`, or `"att"`, which is the default in a fit with `among`.
            arm: That estimand's `reference` or `treated`.
        """
        effects = self._effects(estimand, arm)
        each = len(effects.terms) // len(self._groups)
        return differences(effects, [(j, j % each) for j in range(each, len(effects.terms))])

    def difference_test(self, estimand: str | None = None, *, arm: Any = None) -> JointTest:
        """Test that the effects are the same in every group. See `differences` for the arguments."""
        return self.differences(estimand, arm=arm).joint_test()

    def _effects(self, estimand: str | None, arm: Any) -> Estimates:
        estimand = estimand or self._fits[0]._strata.main_effect
        require_choice("estimand", estimand, ("ate", "att"))
        return self.ate(arm) if estimand == "ate" else self.att(treated_arm(self._fits[0]._strata, arm, "arm"))

    def _combined(self, estimand: Callable[[EffectsFit], Estimates]) -> Estimates:
        """Put the groups' estimates on the union of their rows."""
        results = [estimand(fit) for fit in self._fits]
        terms = [f"{group}: {term}" for group, r in zip(self._groups, results, strict=True) for term in r.terms]
        return described(combine(results, [fit._study.used for fit in self._fits], terms), grouping=repr(self._name))

    def _concerns(self) -> list[Concern]:
        return [self._placed(concern, group) for group, fit in self.fits.items() for concern in fit._concerns()]

    def _placed(self, concern: Concern, group: Any) -> Concern:
        """One group's concern. A method that its remedy names is one of that group's own fit."""
        remedy = concern.remedy + f" This group's fit is fits[{group!r}]." * ("()" in concern.remedy)
        return replace(concern, finding=f"{_where(self._name, group)}: {concern.finding}", remedy=remedy)

    def _title(self) -> str:
        return f"{self._fits[0]._title()}, by {self._name}"

    def _facts(self) -> list[str]:
        remarks = [f"{group}: {remark}" for group, fit in self.fits.items() for remark in fit._study.remarks]
        return [f"Test of equal effects: {chi_squared_text(*self.difference_test())}", *remarks]

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            next(iter(self._fits[0]._headline())): self._effects(None, None).tidy().drop(columns="statistic"),
            "Arms": pd.concat({str(group): fit.balance().summary() for group, fit in self.fits.items()}),
        }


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
    """Run `fit_effects` within each subgroup, so that the covariates are balanced within each.

    Args:
        data: A pandas or polars frame, or None.
        by: A column's name, or a vector of the groups' labels. The treatment must not affect it.
        outcome: As in `fit_effects`.
        treatment: As in `fit_effects`.
        among: As in `fit_effects`.
        target: None; or `"overlap"`, for each group's own overlap population.
        missing_outcomes: As in `fit_effects`.
        **options: See `Options`.
    """
    aim, roles = Aim(among, target, missing_outcomes), {"outcome": outcome, "treatment": treatment}
    with reading(Option.FIT_SUBGROUPS, data, options, roles, aim) as reader:
        column = reader.inputs.vector("by", by)
        rows = reader.read_rows(partial(arms_with_outcomes, reader))
        arms, coding = rows.arms.arms, reader.code_outcome(rows)
    require_complete(column, "Give those rows a group of their own, or drop them.")
    codes, groups = read_levels(column, RowSums())
    if not 2 <= len(groups) <= _MOST_GROUPS:
        raise DataError(
            f"by={column.name!r} has {len(groups):,} distinct values. Give from 2 to {_MOST_GROUPS} groups."
        )
    require_distinct_spellings(column.name, groups)
    prepared, fits = [], []
    # Every group is checked before any is fitted.
    for code, group in enumerate(groups):
        with naming(_where(column.name, group)), reading(Option.FIT_SUBGROUPS, data, options, roles, aim) as reader:
            prepared.append(read_effects(reader, Subgroup(by, np.flatnonzero(codes == code), arms, coding)))
    for group, item in zip(groups, prepared, strict=True):
        with naming(_where(column.name, group)):
            fits.append(EffectsFit._from(item, options))
    return SubgroupFit(str(column.name), groups, fits)


def _where(name: Any, group: Any) -> str:
    return f"Where {name} is {group!r}"
