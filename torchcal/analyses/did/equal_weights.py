"""Gives the controls of a very small cohort equal weights, and reports every cohort whose controls have them."""

from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto

from torchcal.checks.panel import format_cohorts
from torchcal.data.regressors.folds import FoldsError
from torchcal.diagnostics.balance import BalanceTable
from torchcal.errors import Concern, TorchcalWarning
from torchcal.inference.models import Model
from torchcal.study.folds import cross_validation_folds
from torchcal.study.prepare import PreparedStudy


def with_equal_weights_if_small(prepared: PreparedStudy) -> PreparedStudy:
    """Use the arms' shares as known probabilities if the cohort is too small to cross-validate a propensity model."""
    study = prepared.study
    try:
        cross_validation_folds(study, "propensity")
    except FoldsError as error:
        if error.stratum == study.strata.population.arm:
            member = study.strata.membership.to(study.sampling.weight)
            return replace(prepared, probabilities=study.sampling.mean(member).expand_as(member))
    return prepared


class EqualWeights(Enum):
    """The reasons that a cohort's controls can have equal weights, although there are covariates."""

    COHORT_TOO_SMALL = auto()
    NO_COVARIATE_CHOSEN = auto()
    NO_COVARIATE_CHOSEN_DESPITE_IMBALANCE = auto()


def why_equal_weights(
    prepared: PreparedStudy, propensity_models: list[Model], balance: BalanceTable, n_tables: int, is_small: bool
) -> EqualWeights | None:
    """Return why the controls of one of `n_tables` comparisons have equal weights, or None if they were weighted.

    Folds of whole clusters favour a model with no covariate if the cohort has few clusters, however many units it has.
    So an imbalance is reported here only if the cohort has few clusters, which `is_small` says. An imbalance in a
    larger cohort is left to the warning `poor_balance`.
    """
    if prepared.probabilities is not None:
        return EqualWeights.COHORT_TOO_SMALL
    if any(model.coef[:, 1:].any() for model in propensity_models):
        return None
    strata = prepared.study.strata
    cohort_size = strata.counts[strata.population.strata[0]]
    has_few_clusters = is_small and prepared.study.sampling.clusters is not None
    if has_few_clusters and balance.poorly_balanced_terms(0, cohort_size, n_tables)[0]:
        return EqualWeights.NO_COVARIATE_CHOSEN_DESPITE_IMBALANCE
    return EqualWeights.NO_COVARIATE_CHOSEN


def report_equal_weights(reasons: Sequence[tuple[str, EqualWeights]]) -> tuple[list[Concern], list[str]]:
    """Name every cohort whose controls have equal weights: in a warning if that is doubtful, and else in a remark."""
    if not reasons:
        return [], []
    too_small = list(dict.fromkeys(cohort for cohort, reason in reasons if reason is EqualWeights.COHORT_TOO_SMALL))
    others = list(dict.fromkeys(cohort for cohort, _ in reasons if cohort not in too_small))
    causes = {
        "Too small to cross-validate a propensity model": too_small,
        "No covariate entered the propensity model": others,
    }
    text = " ".join(f"{cause}: {format_cohorts(names, len(names))}." for cause, names in causes.items() if names)
    text += " The controls keep equal weights there, so only the outcome model adjusts for the covariates."
    if all(reason is EqualWeights.NO_COVARIATE_CHOSEN for _, reason in reasons):
        return [], [text]
    remedy = "With a few covariates, penalty={'propensity': 0} balances them exactly."
    return [Concern(TorchcalWarning, "unweighted_cohorts", text, remedy)], []
