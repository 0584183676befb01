"""The options that don't go together. Any pair that is not in `REFUSALS` must work. docs/limits.md lists the same."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from enum import Enum

from torchcal.errors import DataError, TorchcalError


class Option(Enum):
    """Something that a call or a fit may have, in the words of a refusal."""

    PROCESS_GROUP = "process_group"
    CLUSTERS = "clusters="
    FORMULA = "a formula"
    LEARNED = "features=Learned(...)"
    UNFITTED_MAP = "a feature map that is not fitted yet"
    UNNAMED_INPUTS = "feature_inputs= or predictions= unless both have them as columns"
    KNOTS = "uptake_knots above 0"
    AMONG = "among="
    TARGET = "target="
    TARGET_ROWS = "target= a frame or matrix"
    LOST = "lost outcomes"
    LOST_WITHOUT_AMONG = "missing_outcomes='weight' without among="
    PROPENSITY = "propensity="
    EARLIER_FIT = "propensity= an earlier fit"
    PREDICTIONS = "predictions="
    CURVED = "a family with a curved link"
    POISSON = "family='poisson'"
    FIT_DID = "fit_did"
    FIT_LATE = "fit_late"
    FIT_MEAN = "fit_mean"
    FIT_PROPENSITY = "fit_propensity"
    FIT_SUBGROUPS = "fit_subgroups"
    FIT_SURVIVAL = "fit_survival"
    SENSITIVITY = "sensitivity()"
    PROJECTION = "projection()"
    IN_ARM = "effects in one arm"
    IN_EVERYONE = "estimates for everyone"


_ONE = "Fit in one process."
_REFIT = "Leave out propensity=, or pass known probabilities."
# Why each pair is refused, and what to do. {arm} stands for the label of the arm in question.
REFUSALS = {
    (Option.PROCESS_GROUP, Option.CLUSTERS): f"A cluster's rows may lie on several ranks. {_ONE}",
    (Option.PROCESS_GROUP, Option.FORMULA): "Each rank would learn its own knots. Compute the columns first.",
    (Option.PROCESS_GROUP, Option.LEARNED): f"Each rank would train its own networks. {_ONE}",
    (Option.PROCESS_GROUP, Option.UNFITTED_MAP): "Each rank would choose its own terms. Call the map's fit() first.",
    (Option.PROCESS_GROUP, Option.KNOTS): f"Each rank would place its own knots. {_ONE}",
    (Option.PROCESS_GROUP, Option.TARGET_ROWS): f"Each rank would scale its share of the target alone. {_ONE}",
    (Option.PROCESS_GROUP, Option.FIT_SUBGROUPS): "A rank may lack a group. Call fit_effects on each group's rows.",
    (Option.PROCESS_GROUP, Option.SENSITIVITY): f"The quantile solver needs all the rows. {_ONE}",
    (Option.PROCESS_GROUP, Option.PROJECTION): f"Each rank would encode the modifiers alone. {_ONE}",
    (Option.PROCESS_GROUP, Option.FIT_DID): f"A unit's rows may lie on several ranks. {_ONE}",
    (Option.PROCESS_GROUP, Option.FIT_SURVIVAL): f"A risk set needs all of an arm's rows. {_ONE}",
    (Option.FIT_DID, Option.PROPENSITY): "Each cohort needs its own weights. Leave out propensity=.",
    (Option.FIT_DID, Option.PREDICTIONS): "Each cell needs its own. Pass them as covariates, named in unpenalized=.",
    (Option.FIT_DID, Option.CURVED): "It models the outcome's change, which may be negative. Leave out family=.",
    (Option.FIT_PROPENSITY, Option.PROPENSITY): "It fits the propensity scores itself. Leave out propensity=.",
    (Option.FIT_SUBGROUPS, Option.TARGET_ROWS): "The target has no groups. Call fit_effects on each group of both.",
    (Option.FIT_SUBGROUPS, Option.EARLIER_FIT): f"Its weights are not calibrated within each group. {_REFIT}",
    (Option.FIT_SURVIVAL, Option.TARGET): "Its risks are for these rows, or for one arm's. Leave out target=.",
    (Option.FIT_SURVIVAL, Option.LOST): "A lost row is censored when it was last seen. Leave out missing_outcomes=.",
    (Option.FIT_SURVIVAL, Option.PREDICTIONS): "Each horizon needs its own. Pass them as covariates instead.",
    (Option.FIT_SURVIVAL, Option.POISSON): "Its regressions are logistic or linear. Leave out family=.",
    (Option.TARGET_ROWS, Option.UNNAMED_INPUTS): "The target needs those inputs too. Pass them as columns of both.",
    (Option.EARLIER_FIT, Option.TARGET): f"One fit's weights are not calibrated to the other's population. {_REFIT}",
    (Option.EARLIER_FIT, Option.LOST): f"One fit's weights don't make up for the other's losses. {_REFIT}",
    (Option.TARGET, Option.AMONG): "Each names the population in which the effect is wanted. Give one.",
    (Option.TARGET, Option.IN_ARM): "The weights are for the target. Fit with among={arm!r} in place of target=.",
    (Option.LOST_WITHOUT_AMONG, Option.IN_ARM): "They need weights of their own. Fit with among={arm!r}.",
    (Option.AMONG, Option.IN_EVERYONE): "The weights are for among={arm!r}. Use att(), or fit without among=.",
}
# The options that a function has no keyword for. Python refuses these itself, but no remedy may name them.
NOT_TAKEN = {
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
# What a call has.
Call = Mapping[Option, object]


def require_support(options: Call, arm: object = None) -> None:
    """Raise if the table refuses two of the options that are true. Call it before any long work."""
    for (first, second), reason in REFUSALS.items():
        if options.get(first) and options.get(second):
            raise DataError(f"{first.value} doesn't cover {second.value}. {reason.format(arm=arm)}")


def offer(call: Call, option: Option, remedy: str) -> str:
    """A remedy that needs an option, or nothing if the call has that already, or can't take it."""
    rivals = [b if a is option else a for a, b in (*REFUSALS, *NOT_TAKEN) if option in (a, b)]
    return "" if any(map(call.get, [option, *rivals])) else remedy


@contextmanager
def offering(call: Call) -> Iterator[None]:
    """Add to a block's error the remedies that were `offered` with it, by code that doesn't know the call."""
    try:
        yield
    except TorchcalError as error:
        remedies = [offer(call, Option(option), text) for option, text in vars(error).pop("offers", {}).items()]
        error.args = (" ".join(filter(None, [str(error), *remedies])),)
        raise
