"""The pairs of options that can't be combined.

Any pair that is not in `REFUSALS` must work. docs/limits.md lists the same pairs, and a test compares the two.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from enum import Enum

from torchcal.errors import DataError, TorchcalError


class Option(Enum):
    """An option or a feature that a call or a fit may use. The value is its name in error messages."""

    PROCESS_GROUP = "process_group"
    CLUSTERS = "clusters="
    STRATA = "strata="
    FORMULA = "a formula"
    LEARNED = "features=Learned(...)"
    UNFITTED_MAP = "a feature map that is not fitted yet"
    UNNAMED_INPUTS = "feature_inputs= or predictions= unless they are columns of both the data and the target"
    KNOTS = "uptake_knots above 0"
    AMONG = "among="
    TARGET = "target="
    TARGET_ROWS = "target= with a data frame or matrix"
    MISSING_OUTCOMES = "missing outcomes"
    MISSING_OUTCOMES_WITHOUT_AMONG = "missing_outcomes='weight' without among="
    PROPENSITY = "propensity="
    EARLIER_FIT = "propensity= with an earlier fit"
    PREDICTIONS = "predictions="
    NONLINEAR_LINK = "a family with a nonlinear link"
    POISSON = "family='poisson'"
    MANY_ARMS = "more than two arms"
    DOUBLY_CALIBRATED = "method='doubly-calibrated'"
    BALANCING = "method='balancing'"
    FIT_DID = "fit_did"
    FIT_LATE = "fit_late"
    FIT_MEAN = "fit_mean"
    FIT_PROPENSITY = "fit_propensity"
    FIT_SUBGROUPS = "fit_subgroups"
    FIT_SURVIVAL = "fit_survival"
    SENSITIVITY = "sensitivity()"
    UNEQUAL_LIMITS = "sensitivity(lower=...)"
    PROJECTION = "projection()"
    EFFECTS_IN_ARM = "effects in one arm"
    ESTIMATES_FOR_EVERYONE = "estimates for everyone"


_USE_ONE_PROCESS = "Fit in one process."
_OMIT_EARLIER_FIT = "Leave out propensity=, or pass known probabilities."
_OMIT_METHOD = "Leave out method=."
_OMIT_LOWER = "Leave out lower=."
# Why each pair is rejected, and what to do instead. {arm} is replaced by the label of the arm in question.
REFUSALS = {
    (Option.PROCESS_GROUP, Option.CLUSTERS): (
        f"A cluster's rows may be spread over several processes. {_USE_ONE_PROCESS}"
    ),
    (Option.PROCESS_GROUP, Option.STRATA): f"A stratum's rows may be spread over several processes. {_USE_ONE_PROCESS}",
    (Option.PROCESS_GROUP, Option.FORMULA): (
        "Each process would choose its own spline knots. Compute the columns first."
    ),
    (Option.PROCESS_GROUP, Option.LEARNED): f"Each process would train its own networks. {_USE_ONE_PROCESS}",
    (Option.PROCESS_GROUP, Option.UNFITTED_MAP): "Each process would choose its own terms. Call the map's fit() first.",
    (Option.PROCESS_GROUP, Option.KNOTS): f"Each process would place its own knots. {_USE_ONE_PROCESS}",
    (Option.PROCESS_GROUP, Option.TARGET_ROWS): (
        f"Each process would scale its part of the target separately. {_USE_ONE_PROCESS}"
    ),
    (Option.PROCESS_GROUP, Option.FIT_SUBGROUPS): (
        "A process may have no rows of some group. Call fit_effects on each group's rows."
    ),
    (Option.PROCESS_GROUP, Option.SENSITIVITY): f"The quantile solver needs all the rows. {_USE_ONE_PROCESS}",
    (Option.PROCESS_GROUP, Option.PROJECTION): (
        f"Each process would encode the modifiers separately. {_USE_ONE_PROCESS}"
    ),
    (Option.PROCESS_GROUP, Option.FIT_DID): f"A unit's rows may be spread over several processes. {_USE_ONE_PROCESS}",
    (Option.PROCESS_GROUP, Option.FIT_SURVIVAL): f"A risk set needs all of an arm's rows. {_USE_ONE_PROCESS}",
    (Option.FIT_DID, Option.PROPENSITY): "Each cohort needs its own weights. Leave out propensity=.",
    (Option.FIT_DID, Option.PREDICTIONS): (
        "Each cohort and period needs its own predictions. Pass them as covariates, named in unpenalized=."
    ),
    (Option.FIT_DID, Option.NONLINEAR_LINK): (
        "The function models the outcome's change, which may be negative. Leave out family=."
    ),
    (Option.FIT_PROPENSITY, Option.PROPENSITY): (
        "The function fits the propensity scores itself. Leave out propensity=."
    ),
    (Option.FIT_SUBGROUPS, Option.TARGET_ROWS): (
        "The target's rows are not divided into groups. Call fit_effects on each group of the data and of the target."
    ),
    (Option.FIT_SUBGROUPS, Option.EARLIER_FIT): (
        f"The earlier fit's weights are not calibrated within each group. {_OMIT_EARLIER_FIT}"
    ),
    (Option.FIT_SURVIVAL, Option.TARGET): (
        "The function estimates risks only for the rows of the data, or for those of one arm. Leave out target=."
    ),
    (Option.FIT_SURVIVAL, Option.MISSING_OUTCOMES): (
        "A row that is lost to follow-up is censored when it was last observed. Leave out missing_outcomes=."
    ),
    (Option.FIT_SURVIVAL, Option.PREDICTIONS): (
        "Each horizon needs its own predictions. Pass them as covariates instead."
    ),
    (Option.FIT_SURVIVAL, Option.POISSON): "The function's regressions are logistic or linear. Leave out family=.",
    (Option.DOUBLY_CALIBRATED, Option.FIT_PROPENSITY): (
        "The weights depend on an outcome model. Use fit_effects and its weights(), or leave out method=."
    ),
    (Option.DOUBLY_CALIBRATED, Option.FIT_LATE): (
        f"The treatment and the outcome would each need their own weights. {_OMIT_METHOD}"
    ),
    (Option.DOUBLY_CALIBRATED, Option.FIT_SURVIVAL): f"Each horizon would need its own weights. {_OMIT_METHOD}",
    (Option.DOUBLY_CALIBRATED, Option.PROPENSITY): (
        "The method fits the weights together with the outcome model. Leave out one of the two arguments."
    ),
    (Option.BALANCING, Option.MANY_ARMS): f"The balancing loss compares two arms. {_OMIT_METHOD}",
    (Option.BALANCING, Option.MISSING_OUTCOMES): (
        f"The balancing loss compares two arms, and the rows with no outcome are a third group. {_OMIT_METHOD}"
    ),
    (Option.BALANCING, Option.TARGET_ROWS): (
        f"The balancing loss compares two arms, and the target's rows are a third group. {_OMIT_METHOD}"
    ),
    (Option.BALANCING, Option.FIT_DID): (
        f"The default weights already solve the balancing equations for an effect on the treated. {_OMIT_METHOD}"
    ),
    (Option.UNEQUAL_LIMITS, Option.MANY_ARMS): f"The limits refer to the odds between two arms. {_OMIT_LOWER}",
    (Option.UNEQUAL_LIMITS, Option.MISSING_OUTCOMES): (
        f"The limits refer to the odds between two arms, and not to the odds of a missing outcome. {_OMIT_LOWER}"
    ),
    (Option.UNEQUAL_LIMITS, Option.TARGET_ROWS): (
        f"The limits refer to the odds between two arms, and not to the odds of being in the target. {_OMIT_LOWER}"
    ),
    (Option.TARGET_ROWS, Option.UNNAMED_INPUTS): "The target needs those inputs too. Pass them as columns of both.",
    (Option.EARLIER_FIT, Option.TARGET): (
        f"One fit's weights are not calibrated to the other's population. {_OMIT_EARLIER_FIT}"
    ),
    (Option.EARLIER_FIT, Option.MISSING_OUTCOMES): (
        f"One fit's weights don't adjust for the other's missing outcomes. {_OMIT_EARLIER_FIT}"
    ),
    (Option.TARGET, Option.AMONG): "Both choose the population in which the effect is estimated. Give only one.",
    (Option.TARGET, Option.EFFECTS_IN_ARM): (
        "The weights are for the target. Fit with among={arm!r} in place of target=."
    ),
    (Option.MISSING_OUTCOMES_WITHOUT_AMONG, Option.EFFECTS_IN_ARM): (
        "Those effects need weights of their own. Fit with among={arm!r}."
    ),
    (Option.AMONG, Option.ESTIMATES_FOR_EVERYONE): (
        "The weights are for among={arm!r}. Use att(), or fit without among=."
    ),
}
# The options that a fit function has no keyword for. Python itself rejects such a call. They are listed here so that no
# remedy suggests them.
ABSENT_KEYWORDS = {
    (Option.FIT_MEAN, Option.AMONG),
    (Option.FIT_DID, Option.AMONG),
    (Option.FIT_DID, Option.TARGET),
    (Option.FIT_DID, Option.TARGET_ROWS),
    (Option.FIT_LATE, Option.AMONG),
    (Option.FIT_LATE, Option.TARGET),
    (Option.FIT_LATE, Option.TARGET_ROWS),
    (Option.FIT_SURVIVAL, Option.TARGET),
    (Option.FIT_SURVIVAL, Option.TARGET_ROWS),
}
# The options that a call uses, which are the keys whose values are true.
CallOptions = Mapping[Option, object]


def require_support(options: CallOptions, arm: object = None) -> None:
    """Raise if `REFUSALS` lists a pair of the options whose values are true. Call this before any long computation."""
    for (first, second), reason in REFUSALS.items():
        if options.get(first) and options.get(second):
            raise DataError(f"{first.value} doesn't support {second.value}. {reason.format(arm=arm)}")


def remedy_if_supported(call: CallOptions, option: Option, remedy: str) -> str:
    """Return a `remedy` that needs `option`, or an empty string if the call already uses the option or can't use it."""
    conflicting = [b if a is option else a for a, b in (*REFUSALS, *ABSENT_KEYWORDS) if option in (a, b)]
    return "" if any(map(call.get, [option, *conflicting])) else remedy


@contextmanager
def adding_supported_remedies(call: CallOptions) -> Iterator[None]:
    """Append to an error from the `with` block those of its attached remedies that suit the call.

    Code that doesn't know the call attaches such remedies with `errors.with_optional_remedy`.
    """
    try:
        yield
    except TorchcalError as error:
        remedies = [
            remedy_if_supported(call, Option(option), text) for option, text in vars(error).pop("offers", {}).items()
        ]
        error.args = (" ".join(filter(None, [str(error), *remedies])),)
        raise
