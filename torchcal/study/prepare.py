"""Builds a `Study` from a call's arguments. Every check of the data happens here, before any long work."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.data.frames import roles
from torchcal.data.frames.columns import require_complete
from torchcal.data.frames.inputs import Inputs
from torchcal.data.regressors.feeds import Feed
from torchcal.errors import DataError, SeparationError
from torchcal.estimates.sampling import Sampling
from torchcal.nn import Learned
from torchcal.nn.families import FAMILIES, POISSON
from torchcal.nn.features import named_steps
from torchcal.optim import CrossValidation
from torchcal.runtime.sums import RowSums, accurate_dtype
from torchcal.study.arguments import choose_device, complete_rows, read_arguments
from torchcal.study.arms import EXCLUDING_PENALTY, FEW_ROWS, Uptake, read_arms, read_uptake, set_lost_aside
from torchcal.study.coding import Coding, Subgroup, code_outcome
from torchcal.study.folding import among_is_too_small, learning_folds
from torchcal.study.follow_up import FollowUp
from torchcal.study.mapping import frozen_remarks, private_copy
from torchcal.study.parts import PartBuilder
from torchcal.study.population import Aim
from torchcal.study.ranks import column_names, fingerprint, require_same
from torchcal.study.rows import Rows, take
from torchcal.study.settings import EarlierFit, Settings, read_settings
from torchcal.study.strata import explaining_folds
from torchcal.study.study import Study
from torchcal.study.support import Call, Option, offering, require_support
from torchcal.study.target import Target


@dataclass(frozen=True, eq=False)
class Prepared:
    """A study that no learner has seen, and what else its fit needs.

    Attributes:
        probabilities: Known ones, `(n, arms)`. A target's rows have the study's means.
        network: A map to learn, and its inputs.
        inputs: Those of the call's first map.
        predictions: The caller's, as `study.predictions.checked` gives them.
        call: What the call has, for the table of support.
        coding: The outcome's, if there is one. `follow_up` has the times, if it is censored.
    """

    study: Study
    probabilities: Tensor | None
    uptake: Uptake | None
    network: tuple[Learned, Feed] | None
    inputs: Feed
    predictions: dict[str, np.ndarray]
    call: Call
    coding: Coding | None
    follow_up: FollowUp | None

    @property
    def learns(self) -> bool:
        """Whether any learner will make regressors from the responses."""
        return bool(self.network or self.study.settings.search or self.study.settings.smooth)


def prepare(
    data: Any,
    options: Mapping[str, Any],
    columns: Mapping[str, Any],
    aim: Aim,
    extras: Mapping[str, Any] | None = None,
    subgroup: Subgroup | None = None,
) -> tuple[Prepared, Rows]:
    """Read and check everything. The `Rows` are for a look at the data as it came, and should not be kept.

    Args:
        columns: The `"outcome"` (or `"time"` and `"status"`), `"treatment"` and `"instrument"` that the analysis has.
            The arms are the instrument's levels, or else the treatment's, or else whether the outcome is seen.
        extras: More covariates for some stages.
        subgroup: The rows to use, if they are one of several groups.
    """
    sums, call = RowSums(options.get("process_group")), describe_call(options, columns, grouped=subgroup is not None)
    with sums.together(), offering(call):
        reader = _Reader(data, options, aim, call, sums)
        if sums.shared:
            named = column_names(columns), column_names(extras or {}), aim.among, aim.missing_outcomes, aim.kind
            require_same(sums, (named, fingerprint(reader.settings, options)))
        return reader.read(columns, extras or {}, subgroup)


def read_common(
    data: Any, options: Mapping[str, Any], columns: Mapping[str, Any], aim: Aim, by: Any
) -> tuple[pd.Series, list[Any], Coding]:
    """The column `by`, and what its groups have in common: the arms' labels and the outcome's coding."""
    with offering(call := describe_call(options, columns, grouped=True)):
        reader = _Reader(data, options, aim, call, RowSums())
        groups = reader.inputs.vector("by", by)
        rows = reader.read_rows(columns, {}, None)[0]
        return groups, rows.arms.arms, reader.code_outcome(rows)


def describe_call(options: Mapping[str, Any], columns: Mapping[str, Any], *, grouped: bool) -> dict[Option, bool]:
    """What a call has, for the table of support, as far as that shows before its aim and its data are read."""
    features, propensity = options.get("features"), options.get("propensity")
    layers = features.modules() if isinstance(features, torch.nn.Module) else []
    return {
        Option.FIT_DID: "unit" in columns,
        Option.FIT_LATE: "instrument" in columns,
        Option.FIT_MEAN: list(columns) == ["outcome"],
        Option.FIT_SUBGROUPS: grouped and "unit" not in columns,
        Option.FIT_SURVIVAL: "status" in columns,
        Option.PROCESS_GROUP: options.get("process_group") is not None,
        Option.CLUSTERS: options.get("clusters") is not None,
        Option.LEARNED: isinstance(features, Learned),
        Option.UNFITTED_MAP: any(not step.names for layer in layers for step in named_steps(layer) or []),
        Option.PREDICTIONS: options.get("predictions") is not None,
        Option.CURVED: any(options.get("family") == name for name, family in FAMILIES.items() if not family.linear),
        Option.POISSON: options.get("family") == POISSON.name,
        Option.PROPENSITY: propensity is not None,
        Option.EARLIER_FIT: isinstance(propensity, EarlierFit),
    }


def _with_equal_weights(study: Study) -> tuple[Study, Tensor]:
    """A study that tunes no propensity model, and the arms' shares as every row's known probabilities."""
    settings, member = study.settings, study.member.to(study.sampling.weight)
    untuned = replace(settings, penalties=settings.penalties | {"propensity": 0.0})
    return replace(study, settings=untuned), study.sampling.mean(member).expand_as(member)


class _Reader:
    def __init__(
        self, data: Any, options: Mapping[str, Any], aim: Aim, call: dict[Option, bool], sums: RowSums
    ) -> None:
        call.update(aim.options)
        require_support(call)
        self.options, self.aim, self.call, self.sums = options, aim, call, sums
        self.settings = read_settings(options)
        self.known = not isinstance(options.get("propensity"), EarlierFit | None)
        self.inputs = Inputs(data)
        self.remarks: list[str] = []

    def tensor(self, values: np.ndarray) -> Tensor:
        tensor = torch.from_numpy(np.array(values))
        return (tensor.to(accurate_dtype(self.device)) if tensor.is_floating_point() else tensor).to(self.device)

    def read(
        self, given: Mapping[str, Any], extras: Mapping[str, Any], subgroup: Subgroup | None
    ) -> tuple[Prepared, Rows]:
        own, known = self.read_rows(given, extras, subgroup)
        coding = subgroup.coding if subgroup else self.code_outcome(own) if "outcome" in given else None
        follow_up = FollowUp.read(own, self.aim.horizons, self.options.get("event")) if "status" in given else None
        if follow_up is not None:
            coding = follow_up.coding(own.columns["status"], self.inputs.frame, self.settings.family)
            self.remarks.append(follow_up.remark(coding.info.name))
        rows = self.with_target(own) if self.aim.kind == "target" else own
        with self.blaming_target(own, coding):
            study, uptake, builder = self.build(rows, coding)
        network = None
        if isinstance(features := self.options.get("features"), Learned):
            with explaining_folds(study, "give Learned fewer folds" * (features.folds > 2), "use no learned map"):
                study = replace(study, parts=builder.folds(learning_folds(study, features.folds)))
            study = replace(study, remarks=study.remarks + frozen_remarks(features))
            network = private_copy(features, self.device), builder.learned_inputs
        chances = None if known is None else self.chances(known, rows)
        if self.call[Option.FIT_DID] and among_is_too_small(study):
            study, chances = _with_equal_weights(study)
        inputs, predictions = builder.inputs, builder.predictions
        return Prepared(study, chances, uptake, network, inputs, predictions, self.call, coding, follow_up), rows

    def code_outcome(self, rows: Rows) -> Coding:
        family, event = self.settings.family, self.options.get("event")
        return code_outcome(rows.columns["outcome"], self.inputs.frame, family, event, self.sums)

    def with_target(self, rows: Rows) -> Rows:
        target = Target(self.aim.target, rows.blocks, rows.given, rows.used, self.options)
        self.remarks += target.remarks
        return rows.with_target(target)

    @contextmanager
    def blaming_target(self, own: Rows, coding: Coding | None) -> Iterator[None]:
        """Both samples become regressors together. If that fails, the study's `own` rows tell whose fault it is."""
        try:
            yield
        except DataError as error:
            if self.aim.kind != "target" or isinstance(error, SeparationError):
                raise
            self.build(own, coding)
            raise DataError(f"In target, whose rows are read after the study's {len(own.used):,}: {error}") from error

    def build(self, rows: Rows, coding: Coding | None) -> tuple[Study, Uptake | None, PartBuilder]:
        columns, arms, options = rows.columns, rows.arms, self.options
        clusters = None if rows.clusters is None else self.tensor(rows.clusters)
        sampling = Sampling.of(self.tensor(rows.weight), clusters, self.sums)
        outcome, info = None, None
        if coding is not None:
            values, info = coding.values_of(columns.get("outcome", coding.column)), coding.info
            outcome = self.tensor(np.pad(np.nan_to_num(values), (0, len(rows.used) - len(values))))
            self.remarks += coding.remarks
        counts = arms.counts(self.sums, lone=self.call[Option.FIT_DID])
        uptake = self.read_uptake(columns) if "instrument" in columns else None
        smooth = self.settings.smooth and ("outcome" in columns or coding is not None)
        settings = replace(self.with_fold_labels(rows), smooth=smooth)
        tuned = isinstance(settings.penalties["propensity"], CrossValidation)
        if "treatment" not in columns and rows.target is None and counts[0] < FEW_ROWS and tuned:
            self.remarks.append("Too few outcomes are missing to tune a model of which are, so the weights are equal.")
            settings = replace(settings, penalties=settings.penalties | {"propensity": EXCLUDING_PENALTY})
        builder = PartBuilder(options, settings, rows, sampling, None if info is None else info.family)
        whole = builder.whole(counts)
        placed: dict[str, Any] = {"stratum": builder.stratum, "assigned": self.tensor(arms.assigned)}
        study = Study(
            **vars(arms) | placed,
            settings=settings,
            index=rows.index,
            own_index=None if rows.target is None else self.inputs.index,
            used=rows.used,
            counts=counts,
            sampling=sampling,
            outcome=outcome,
            outcome_info=info,
            whole=whole,
            parts=[whole],
            recipe=builder.recipe,
            remarks=self.remarks + builder.remarks(whole),
            unused=builder.unused(whole),
        )
        return study, uptake, builder

    def chances(self, known: pd.DataFrame, rows: Rows) -> Tensor:
        own = roles.arm_probabilities(known.iloc[rows.used[rows.arms.assigned >= 0]], rows.arms.arms)
        return self.tensor(np.pad(own, ((0, len(rows.used) - len(own)), (0, 0)), "mean"))

    def read_columns(self, given: Mapping[str, Any]) -> dict[str, pd.Series]:
        """Every argument that is one column, on all the caller's rows."""
        options, inputs = self.options, self.inputs
        columns = {role: inputs.vector(role, value) for role, value in given.items()}
        copies = [role != "outcome" and column.equals(columns.get("outcome")) for role, column in columns.items()]
        if np.all(self.sums.gather(copies), axis=0).any():
            raise DataError("The outcome is the same column as the treatment or the instrument. Check the arguments.")
        columns |= {
            key: inputs.vector(key, options[key])
            for key in ("sample_weights", "clusters")
            if options.get(key) is not None
        }
        columns |= {
            f"{stage} folds": inputs.vector("folds", cv.folds)
            for stage, cv in self.settings.penalties.items()
            if isinstance(cv, CrossValidation) and hasattr(cv.folds, "__len__")
        }
        return columns

    def read_rows(
        self, given: Mapping[str, Any], extras: Mapping[str, Any], subgroup: Subgroup | None
    ) -> tuple[Rows, pd.DataFrame | None]:
        """The caller's rows in use, in their strata, and any known probabilities."""
        columns = self.read_columns(given)
        if subgroup is not None:
            self.inputs.vector("by", subgroup.by)
        known = roles.read_probabilities(self.options["propensity"], self.inputs) if self.known else None
        blocks, others = read_arguments(self.options, extras, self.inputs, self.settings.missing)
        self.device = choose_device(self.options.get("device"), [*blocks.values(), *others.values()])
        require_same(self.sums, ([block.frame is None for block in blocks.values()], list(others)))
        require_support(self.call | {Option.FORMULA: any(block.formula for block in blocks.values())})
        complete = complete_rows(blocks, others, self.settings.missing, len(self.inputs.index))
        used, weight = self.choose_rows(columns, complete, subgroup)
        if subgroup is not None:
            subgroup.require_arms(columns["treatment"].iloc[used])
        arms = read_arms(take(columns, used), self.aim, self.known, self.call, self.sums)
        if self.aim.missing_outcomes == "weight" or len(arms.arms) == 1:
            arms, kept, remark = set_lost_aside(arms, columns["outcome"].iloc[used], self.known, self.sums)
            used, weight = used[kept], weight[kept]
            self.remarks.append(remark)
        return Rows.of(self.inputs.index, used, weight, arms, columns, blocks, others), known

    def choose_rows(
        self, columns: Mapping[str, pd.Series], complete: np.ndarray, subgroup: Subgroup | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the rows to use, and their sample weights."""
        n = len(self.inputs.index)
        weight = roles.read_sample_weights(columns["sample_weights"]) if "sample_weights" in columns else np.ones(n)
        wanted = np.arange(n) if subgroup is None else subgroup.rows
        weighted = wanted[weight[wanted] > 0]
        kept = weighted[complete[weighted]]
        total, positive, left = np.sum(self.sums.gather([len(wanted), len(weighted), len(kept)]), axis=0)
        if positive < total:
            self.remarks.append(f"Left out {total - positive:,} rows whose sample weight is 0.")
        if left < positive:
            self.remarks.append(f"Dropped {positive - left:,} of {positive:,} rows for missing covariates.")
        if left and not len(kept):
            raise DataError(
                f"One rank has no rows left, of the {n:,} that it was given, and every rank needs some. "
                "Deal the rows out again, or leave that rank out of process_group."
            )
        if not left:
            cause = "; ".join(remark.rstrip(".") for remark in self.remarks) or "The data is empty"
            raise DataError(f"No rows are left. {cause}. Check the data, sample_weights and missing=.")
        return kept, weight[kept]

    def read_uptake(self, columns: Mapping[str, pd.Series]) -> Uptake:
        labels, taken, seen = read_uptake(columns, self.sums)
        name = str(columns["treatment"].name)
        if len(seen) == 1:
            self.remarks.append(f"The outcome is seen only where {name} is {labels[seen[0]]!r}.")
        return Uptake(name, labels, self.tensor(taken), seen)

    def with_fold_labels(self, rows: Rows) -> Settings:
        """The settings, with the caller's fold labels turned into numbers for the rows in use."""
        penalties, columns = dict(self.settings.penalties), rows.columns
        for stage, cv in penalties.items():
            if (column := columns.get(f"{stage} folds")) is not None and isinstance(cv, CrossValidation):
                require_complete(column, "Give every row a fold.")
                codes, found = roles.read_levels(column, self.sums)
                if not 2 <= len(found) <= 100:
                    raise DataError(f"The fold labels have {len(found):,} distinct values. Give between 2 and 100.")
                if "clusters" in columns and column.groupby(columns["clusters"], observed=True).nunique().max() > 1:
                    raise DataError("The fold labels split a cluster. Give each cluster's rows one label.")
                penalties[stage] = replace(cv, folds=self.tensor(rows.all_folds(codes, len(found))))
        return replace(self.settings, penalties=penalties)
