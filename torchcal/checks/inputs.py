"""Reasons for doubt that show in the data, before any model is fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcal.checks.codes import one_and_two_concerns, unknown_code_concerns
from torchcal.checks.labels import reads_as_no_event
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
from torchcal.optim import CrossValidation
from torchcal.runtime.sums import RowSums
from torchcal.study.coding import Coding
from torchcal.study.folding import stage_folds
from torchcal.study.prepare import Prepared
from torchcal.study.rows import Rows
from torchcal.study.strata import Strata, called, is_target
from torchcal.study.study import Study
from torchcal.study.support import Call, Option, offer

_FEW_CLUSTERS, FEW_CLUSTERS_IN_AN_ARM = 30, 15
# An arm's clusters count for fewer if they are uneven. So few leave its variance with next to no degrees of freedom.
_FEW_EFFECTIVE_CLUSTERS = 8
# In standard errors. Sound probabilities never come near it.
_AT_ODDS = 5


def judge_data(
    prepared: Prepared, rows: Rows, options: Mapping[str, Any], stages: Sequence[str], *, allow_small_among: bool
) -> Study:
    """The study with its concerns. `stages` are those that will be fitted, and `allow_small_among` is as in `Aim`."""
    study, strata, sampling = prepared.study, prepared.study.strata, prepared.study.sampling
    found, remarks = target_concerns(rows.target, rows.arms) if rows.target else ([], [])
    found += _input_concerns(prepared, rows, options) + _fold_concerns(study, stages)
    found += _cluster_concerns(strata, sampling, allow_small_among) + unknown_code_concerns(study)
    if study.outcome is not None:
        found += leak_concerns(strata, study.whole, study.outcome, study.sums)
    found += cast_concerns(prepared) + in_sample_concerns(study, prepared.predictions)
    if prepared.probabilities is not None:
        found += _probability_concerns(strata, sampling, prepared.probabilities)
        remarks += _estimate_remarks(strata, sampling.sums, prepared.probabilities)
    return replace(study, concerns=list(dict.fromkeys(found)), remarks=study.remarks + remarks)


def _input_concerns(prepared: Prepared, rows: Rows, options: Mapping[str, Any]) -> list[Concern]:
    """Columns that could be read in more than one way."""
    study, coding = prepared.study, prepared.coding
    encodings = [block.encoding for block in rows.blocks.values() if block.encoding]
    found = [concern for encoding in encodings for concern in level_concerns(encoding, prepared.call)]
    if coding is not None:
        found += coding_concerns(coding, options, study.sums)
    return found


def _fold_concerns(study: Study, stages: Sequence[str]) -> list[Concern]:
    """The caller's own folds may keep the levels of a covariate whole."""
    rules = {stage: rule for stage in stages if isinstance(rule := study.settings.penalties[stage], CrossValidation)}
    given = (stage_folds(study, stage) for stage, rule in rules.items() if isinstance(rule.folds, Tensor))
    if study.sums.shared or not any(splitter.hides_levels(folds) for splitter, folds in filter(None, given)):
        return []
    text = (
        "The given folds keep the levels of some covariate whole, so cross-validation never sees a held-out level, "
        "and shrinks their effects away. If that covariate is a confounder, the estimate is biased."
    )
    return [Concern(TorchcalWarning, text, "Give CrossValidation a number as folds=.")]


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


def _cluster_concerns(strata: Strata, sampling: Sampling, allow_small_among: bool) -> list[Concern]:
    """An arm's variance is estimated from its own clusters, so each arm needs several of like size."""
    clusters, total = sampling.clusters, sampling.n_clusters
    if clusters is None or total is None:
        return []
    arms = strata.weighted if strata.population.is_everyone else strata.compared
    sizes = {t: _cluster_weights(strata, sampling, clusters, t) for t in arms}
    if allow_small_among:
        sizes = {t: size for t, size in sizes.items() if t in strata.weighted or len(size) >= FEW_CLUSTERS_IN_AN_ARM}
    count, arm = min((len(size), t) for t, size in sizes.items())
    where = called(strata, arm)
    if count == 1:
        other = " If its rows are independent, leave that column out of it." * is_target(strata, arm)
        finding = sentence(f"{where} lies in one cluster, so its variance can't be estimated")
        raise DataError(f"{finding} It needs more clusters.{other}")
    if total < _FEW_CLUSTERS:
        return [Concern(TorchcalWarning, f"With only {total} clusters, intervals may be too narrow.")]
    if count < FEW_CLUSTERS_IN_AN_ARM:
        text = sentence(f"{where} has only {count} clusters, so intervals may be too narrow")
        return [Concern(TorchcalWarning, text)]
    effective, arm = min((float(size.sum() ** 2 / size.square().sum()), t) for t, size in sizes.items())
    text = (
        f"The {len(sizes[arm]):,} clusters of {called(strata, arm)} are so uneven that they "
        f"count as {effective:.0f}, and one has {sizes[arm].max() / sizes[arm].sum():.0%} of the weight, so intervals "
        "may be too narrow."
    )
    remedy = "Check the largest, which may be a code for 'unknown'."
    return [Concern(TorchcalWarning, text, remedy)] * (effective < _FEW_EFFECTIVE_CLUSTERS)


def _cluster_weights(strata: Strata, sampling: Sampling, clusters: Tensor, arm: int) -> Tensor:
    """The total sample weight of each cluster that has rows in an arm."""
    inside = strata.stratum == arm
    return cluster_totals(sampling.weight[inside], clusters[inside])[0]


def _probability_concerns(strata: Strata, sampling: Sampling, probabilities: Tensor) -> list[Concern]:
    """Known probabilities should agree with the arms' shares."""
    sampling = Sampling.of(sampling.weight * (strata.assigned >= 0), sampling.clusters, sampling.sums)
    member = torch.stack([strata.assigned == t for t in range(len(strata.arms))], dim=1).to(probabilities)
    expected, observed = sampling.mean(probabilities), sampling.mean(member)
    excess = (observed - expected) / sampling.covariance(member - probabilities - observed + expected).diagonal().sqrt()
    if not excess.abs().max() > _AT_ODDS:
        return _reversal_concerns(strata, sampling, probabilities)
    arm = len(excess) - 1 if len(excess) == 2 else int(excess.abs().argmax())
    text = (
        f"propensity gives arm {strata.labels[arm]!r} a probability of {expected[arm]:.2f} on average, but it has "
        f"{observed[arm]:.0%} of the rows."
    )
    remedy = (
        f"Check that the probabilities are for the arms {strata.arms} in that order; a single one is for the last arm."
    )
    return [Concern(TorchcalWarning, text, remedy)]


def _estimate_remarks(strata: Strata, sums: RowSums, probabilities: Tensor) -> list[str]:
    """Probabilities that differ from row to row may be a model's."""
    own = probabilities[strata.assigned >= 0, -1]
    text = (
        "propensity was taken as known, and so not calibrated. If it is a model's estimate, pass it as "
        "predictions={'propensity': ...} instead."
    )
    return [text] * any(sums.gather(bool((own != own[:1]).any())))


def _reversal_concerns(strata: Strata, sampling: Sampling, probabilities: Tensor) -> list[Concern]:
    """Probabilities for the wrong one of two arms of like size have the right mean, but fall where they should rise."""
    if probabilities.shape[1] != 2:
        return []
    last = probabilities[:, 1]
    # The log likelihood of the probabilities as given, less that of their reverse; and its score if they are right.
    logit, taken = torch.logit(last), (strata.assigned == 1).to(last.dtype)
    scores = torch.stack([(2 * taken - 1) * logit, (taken - last) * logit], dim=1)
    gain, score = means = sampling.mean(scores)
    text = (
        f"The rows to which propensity gives a high probability of arm {strata.labels[1]!r} are mostly in arm "
        f"{strata.labels[0]!r}."
    )
    remedy = f"A single column is for the last of the arms {strata.arms}: pass 1 minus it."
    reversed_ = gain < 0 and score < -_AT_ODDS * sampling.covariance(scores - means)[1, 1].sqrt()
    return [Concern(TorchcalWarning, text, remedy)] if reversed_ else []
