"""Reasons for doubt that show in the data, before any model is fitted."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchcal.checks.codes import one_and_two_concerns, unknown_code_concerns
from torchcal.checks.follow_up import follow_up_concerns
from torchcal.checks.labels import reads_as_no_event, why_not_treated
from torchcal.checks.leaks import leak_concerns
from torchcal.checks.maps import cast_concerns
from torchcal.checks.predictions import in_sample_concerns
from torchcal.checks.target import target_concerns
from torchcal.data.formula.syntax import declared_categorical
from torchcal.data.frames.columns import is_ordered, labelled_number
from torchcal.data.frames.roles import read_levels
from torchcal.data.regressors.encoding import Encoding
from torchcal.errors import Concern, DataError, TorchcalWarning, sentence
from torchcal.estimates.sampling import Sampling, cluster_totals
from torchcal.runtime.sums import RowSums
from torchcal.study.coding import Coding
from torchcal.study.folding import given_folds_hide_levels
from torchcal.study.prepare import Prepared
from torchcal.study.rows import Rows
from torchcal.study.strata import called, is_target
from torchcal.study.study import Study
from torchcal.study.support import Call, Option, offer

_FEW_CLUSTERS, FEW_CLUSTERS_IN_AN_ARM = 30, 15
# An arm's clusters count for fewer if they are uneven. So few leave its variance with next to no degrees of freedom.
_FEW_EFFECTIVE_CLUSTERS = 8
# In standard errors. Sound probabilities never come near it.
_AT_ODDS = 5


def judge_data(prepared: Prepared, rows: Rows, options: Mapping[str, Any]) -> Study:
    """The study with its concerns."""
    study = prepared.study
    found, remarks = target_concerns(rows.target, rows.arms) if rows.target else ([], [])
    found += _input_concerns(prepared, rows, options) + _cluster_concerns(study, prepared.call)
    found += unknown_code_concerns(study) + leak_concerns(study)
    found += cast_concerns(prepared) + in_sample_concerns(study, prepared.predictions)
    if prepared.follow_up is not None:
        found += follow_up_concerns(study, prepared.follow_up)
    if prepared.probabilities is not None:
        found += _probability_concerns(study, prepared.probabilities)
        remarks += _estimate_remarks(study, prepared.probabilities)
    return replace(study, concerns=list(dict.fromkeys(found)), remarks=study.remarks + remarks)


def _input_concerns(prepared: Prepared, rows: Rows, options: Mapping[str, Any]) -> list[Concern]:
    """Columns that could be read in more than one way."""
    study, coding = prepared.study, prepared.coding
    encodings = [block.encoding for block in rows.blocks.values() if block.encoding]
    found = [concern for encoding in encodings for concern in level_concerns(encoding, prepared.call)]
    if coding is not None:
        found += coding_concerns(coding, options, study.sums)
    if "instrument" in rows.columns:
        found += _uptake_concerns(study, rows.columns["treatment"])
    if given_folds_hide_levels(study):
        text = (
            "The given folds keep the levels of some covariate whole, so cross-validation never sees a held-out level, "
            "and shrinks their effects away. If that covariate is a confounder, the estimate is biased."
        )
        found.append(Concern(TorchcalWarning, text, "Give CrossValidation a number as folds=."))
    return found


def level_concerns(encoding: Encoding, call: Call | None = None) -> list[Concern]:
    """The columns that got dummies, though they look like numbers with labelled values."""
    declared = declared_categorical(encoding.formula.text) if encoding.formula else ()
    found = [
        labelled_number(column.key, column.levels[: len(column.levels) - bool(column.n_missing)])
        for column in encoding.columns
        if column.levels and column.key not in declared
    ]
    meant = offer(call or {}, Option.FORMULA, "use C() in a formula") or "pass them as columns"
    remedy = f"Each level got a dummy, which adjusts poorly for a quantity. If dummies are meant, {meant}."
    return [Concern(TorchcalWarning, text, remedy) for text in found if text]


def coding_concerns(coding: Coding, options: Mapping[str, Any], sums: RowSums) -> list[Concern]:
    """An outcome that may have been misread. An event, or a family other than the default, says what is meant."""
    found = _filled_concerns(coding)
    if coding.info.event is None:
        return found + (one_and_two_concerns(coding.column, sums) if options.get("family", "auto") == "auto" else [])
    return found + (_event_concerns(coding, sums) if options.get("event") is None else [])


def _filled_concerns(coding: Coding) -> list[Concern]:
    """A comparison answers True or False where its column is missing."""
    name = coding.column.name
    text = (
        f"The outcome has a value in {coding.filled:,} rows where the data's column {name!r} is missing. If it is a "
        "comparison, those lost outcomes were counted as seen."
    )
    remedy = f"Keep them missing, as with .where(data[{name!r}].notna()), or rename the outcome if this is meant."
    return [Concern(TorchcalWarning, text, remedy)] * bool(coding.filled)


def _event_concerns(coding: Coding, sums: RowSums) -> list[Concern]:
    """A two-level outcome whose event was guessed, where the levels speak against the guess."""
    info, column = coding.info, coding.column
    labels = sorted(read_levels(column, sums)[1], key=lambda label: str(label) == info.event)
    if len(labels) != 2 or not reads_as_no_event(labels[0], labels[1], ordered=is_ordered(column.dtype)):
        return []
    text = (
        f"The outcome is 1 where {info.name} is {labels[1]!r}, the later of its levels, but the event may be "
        f"{labels[0]!r}, which would turn every effect round."
    )
    return [Concern(TorchcalWarning, text, "Say which with event=.")]


def _uptake_concerns(study: Study, column: pd.Series) -> list[Concern]:
    """The LATE's term doesn't show which level is subtracted from which."""
    labels = read_levels(column, study.sums)[1]
    why = why_not_treated(labels, ordered=is_ordered(column.dtype))
    text = (
        f"The LATE and the first stage take {labels[1]!r} as the treated level of {column.name!r}, because {why}. If "
        f"{labels[0]!r} is, their signs are reversed."
    )
    remedy = (
        f"Settle it with treatment=data[{column.name!r}] == the treated level, or with an ordered categorical that has "
        "it last."
    )
    return [Concern(TorchcalWarning, text, remedy)] * (why is not None)


def _cluster_concerns(study: Study, call: Call) -> list[Concern]:
    """An arm's variance is estimated from its own clusters, so each arm needs several of like size."""
    clusters, total = study.sampling.clusters, study.sampling.n_clusters
    if clusters is None or total is None:
        return []
    arms = study.weighted if study.population.is_everyone else study.compared
    sizes = {t: _cluster_weights(study, clusters, t) for t in arms}
    if call[Option.FIT_DID]:  # It allows for a small cohort itself.
        sizes = {t: size for t, size in sizes.items() if t in study.weighted or len(size) >= FEW_CLUSTERS_IN_AN_ARM}
    count, arm = min((len(size), t) for t, size in sizes.items())
    where = called(study, arm)
    if count == 1:
        other = " If its rows are independent, leave that column out of it." * is_target(study, arm)
        finding = sentence(f"{where} lies in one cluster, so its variance can't be estimated")
        raise DataError(f"{finding} It needs more clusters.{other}")
    if total < _FEW_CLUSTERS:
        return [Concern(TorchcalWarning, f"With only {total} clusters, intervals may be too narrow.")]
    if count < FEW_CLUSTERS_IN_AN_ARM:
        text = sentence(f"{where} has only {count} clusters, so intervals may be too narrow")
        return [Concern(TorchcalWarning, text)]
    effective, arm = min((float(size.sum() ** 2 / size.square().sum()), t) for t, size in sizes.items())
    text = (
        f"The {len(sizes[arm]):,} clusters of {called(study, arm)} are so uneven that they "
        f"count as {effective:.0f}, and one has {sizes[arm].max() / sizes[arm].sum():.0%} of the weight, so intervals "
        "may be too narrow."
    )
    remedy = "Check the largest, which may be a code for 'unknown'."
    return [Concern(TorchcalWarning, text, remedy)] * (effective < _FEW_EFFECTIVE_CLUSTERS)


def _cluster_weights(study: Study, clusters: Tensor, arm: int) -> Tensor:
    """The total sample weight of each cluster that has rows in an arm."""
    inside = study.stratum == arm
    return cluster_totals(study.sampling.weight[inside], clusters[inside])[0]


def _probability_concerns(study: Study, probabilities: Tensor) -> list[Concern]:
    """Known probabilities should agree with the arms' shares."""
    sampling = Sampling.of(study.sampling.weight * (study.assigned >= 0), study.sampling.clusters, study.sums)
    member = torch.stack([study.assigned == t for t in range(len(study.arms))], dim=1).to(probabilities)
    expected, observed = sampling.mean(probabilities), sampling.mean(member)
    excess = (observed - expected) / sampling.covariance(member - probabilities - observed + expected).diagonal().sqrt()
    if not excess.abs().max() > _AT_ODDS:
        return _reversal_concerns(study, sampling, probabilities)
    arm = len(excess) - 1 if len(excess) == 2 else int(excess.abs().argmax())
    text = (
        f"propensity gives arm {study.labels[arm]!r} a probability of {expected[arm]:.2f} on average, but it has "
        f"{observed[arm]:.0%} of the rows."
    )
    remedy = (
        f"Check that the probabilities are for the arms {study.arms} in that order; a single one is for the last arm."
    )
    return [Concern(TorchcalWarning, text, remedy)]


def _estimate_remarks(study: Study, probabilities: Tensor) -> list[str]:
    """Probabilities that differ from row to row may be a model's."""
    own = probabilities[study.assigned >= 0, -1]
    text = (
        "propensity was taken as known, and so not calibrated. If it is a model's estimate, pass it as "
        "predictions={'propensity': ...} instead."
    )
    return [text] * any(study.sums.gather(bool((own != own[:1]).any())))


def _reversal_concerns(study: Study, sampling: Sampling, probabilities: Tensor) -> list[Concern]:
    """Probabilities for the wrong one of two arms of like size have the right mean, but fall where they should rise."""
    if probabilities.shape[1] != 2:
        return []
    last = probabilities[:, 1]
    # The log likelihood of the probabilities as given, less that of their reverse; and its score if they are right.
    logit, taken = torch.logit(last), (study.assigned == 1).to(last.dtype)
    scores = torch.stack([(2 * taken - 1) * logit, (taken - last) * logit], dim=1)
    gain, score = means = sampling.mean(scores)
    text = (
        f"The rows to which propensity gives a high probability of arm {study.labels[1]!r} are mostly in arm "
        f"{study.labels[0]!r}."
    )
    remedy = f"A single column is for the last of the arms {study.arms}: pass 1 minus it."
    reversed_ = gain < 0 and score < -_AT_ODDS * sampling.covariance(scores - means)[1, 1].sqrt()
    return [Concern(TorchcalWarning, text, remedy)] if reversed_ else []
