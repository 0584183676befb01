"""Builds a `Study` from a call's arguments. Every check of the data happens here, before any long work."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.data import roles
from torchcal.data.columns import missing_rows, require_complete
from torchcal.data.covariates import Covariates
from torchcal.data.inputs import Inputs
from torchcal.errors import DataError
from torchcal.nn import Learned
from torchcal.optim import CrossValidation
from torchcal.optim.sums import RowSums, accurate_dtype
from torchcal.study.cautions import cluster_cautions, input_cautions, probability_cautions
from torchcal.study.folding import stage_folds
from torchcal.study.parts import PartBuilder
from torchcal.study.ranks import check_ranks, column_names, require_same
from torchcal.study.sampling import Sampling
from torchcal.study.settings import EarlierFit, Settings, read_settings
from torchcal.study.study import Study
from torchcal.study.terms import with_terms
from torchcal.study.training import Task

_FEW_ROWS = 5
# Above any λ_max of a propensity model, whose gradient on a standardized regressor is a difference of two means.
_EXCLUDING_PENALTY = 1e3


@dataclass(frozen=True, eq=False)
class Uptake:
    """The treatment of an analysis with an instrument.

    Attributes:
        seen: The treatment levels under which the outcome is seen.
    """

    name: str
    labels: list[Any]
    taken: Tensor
    seen: list[int]


@dataclass(frozen=True, eq=False)
class Prepared:
    """A study, with its known probabilities `(n, K)` and its uptake if it has them."""

    study: Study
    probabilities: Tensor | None
    uptake: Uptake | None


def prepare(
    data: Any,
    options: Mapping[str, Any],
    columns: Mapping[str, Any],
    *,
    among: Any = None,
    extras: Mapping[str, Any] | None = None,
    subset: tuple[Any, np.ndarray] | None = None,
) -> Prepared:
    """Read and check everything.

    Args:
        columns: The `"outcome"`, `"treatment"` and `"instrument"` that the analysis has. The arms are the
            instrument's levels, or else the treatment's, or else whether the outcome is seen.
        extras: More covariates for some stages.
        subset: The argument that defines subgroups, and which rows are in this one.
    """
    sums = RowSums(options.get("process_group"))
    with sums.together():
        reader = _Reader(data, options, sums)
        check_ranks(sums, reader.settings, options, (column_names(columns), column_names(extras or {}), among))
        return reader.read(columns, among, extras or {}, subset)


class _Reader:
    def __init__(self, data: Any, options: Mapping[str, Any], sums: RowSums) -> None:
        self.options, self.sums = options, sums
        self.settings = read_settings(options)
        self.inputs = Inputs(data)
        self.remarks: list[str] = []

    def tensor(self, values: np.ndarray) -> Tensor:
        tensor = torch.from_numpy(np.array(values))
        return (tensor.to(accurate_dtype(self.device)) if tensor.is_floating_point() else tensor).to(self.device)

    def read(
        self, given: Mapping[str, Any], among: Any, extras: Mapping[str, Any], subset: tuple[Any, np.ndarray] | None
    ) -> Prepared:
        options, inputs = self.options, self.inputs
        columns = self.read_columns(given)
        if subset is not None:
            inputs.vector("by", subset[0])
        known = options.get("propensity")
        probabilities = (
            None if known is None or isinstance(known, EarlierFit) else roles.read_probabilities(known, inputs)
        )
        blocks = self.read_covariates(extras)
        require_same(self.sums, [block.frame is None for block in blocks.values()])

        used, weight = self.choose_rows(columns, blocks, subset)
        cluster_codes = pd.factorize(columns["clusters"])[0][used] if "clusters" in columns else None
        if len(used) < len(inputs.index):
            columns = {role: column.iloc[used] for role, column in columns.items()}
        if cluster_codes is not None:
            require_complete(columns["clusters"], "Give every row a cluster.")
        sampling = Sampling.of(
            self.tensor(weight), None if cluster_codes is None else self.tensor(cluster_codes), self.sums
        )

        outcome, info = None, None
        if "outcome" in columns:
            outcome, info = roles.read_outcome(
                columns["outcome"], self.settings.family, self.sums, options.get("event")
            )
            if info.event is not None:
                self.remarks.append(f"The outcome is 1 where {info.name} is {info.event!r}.")
        arm, labels, name = self.read_arms(columns)
        missing_outcomes = set(given) == {"outcome"}
        counts = self.count_arms(arm, labels, name, first=int(missing_outcomes))
        uptake = self.read_uptake(columns) if "instrument" in columns else None
        reference = None if among is None else roles.find_arm(among, labels, "among")
        targets = [1] if missing_outcomes else [t for t in range(len(labels)) if t != reference]

        settings = self.with_fold_labels(columns)
        if missing_outcomes and counts[0] < _FEW_ROWS and isinstance(settings.penalties["propensity"], CrossValidation):
            self.remarks.append("Too few outcomes are missing to tune a model of which are, so the weights are equal.")
            settings = replace(settings, penalties=settings.penalties | {"propensity": _EXCLUDING_PENALTY})
        builder = PartBuilder(options, settings, blocks, used, self.tensor(arm), labels, name, sampling)
        pairs = [(t, k) for t in targets for k in range(len(labels)) if k != t and reference in (None, k)]
        # A few rows can lie beyond all the others by chance, so they are not taken as a sign of separation.
        whole = builder.whole([(t, k) for t, k in pairs if counts[k] >= _FEW_ROWS])
        study = Study(
            settings=settings,
            index=inputs.index,
            used=used,
            name=name,
            labels=labels,
            arm=builder.arm,
            counts=counts,
            targets=targets,
            among=reference,
            sampling=sampling,
            outcome=None if outcome is None else self.tensor(np.nan_to_num(outcome)),
            outcome_info=info,
            whole=whole,
            parts=[whole],
            recipe=builder.recipe,
            remarks=self.remarks + builder.remarks(whole),
        )
        stages = (
            ["propensity"] * (known is None) + ["treatment"] * (uptake is not None) + ["outcome"] * (info is not None)
        )
        study = study.cautioned(input_cautions(study, columns, options, among) + cluster_cautions(study))
        for stage in stages:
            stage_folds(study, stage, whole)  # An arm too small for the folds is refused now, and not after a long fit.
        matrix = (
            None if probabilities is None else self.tensor(roles.arm_probabilities(probabilities.iloc[used], labels))
        )
        study = study.cautioned(probability_cautions(study, matrix))
        if isinstance(options.get("features"), Learned):
            parts = builder.cross_fit(_tasks(study, uptake))
            study = replace(study, parts=parts, recipe=builder.recipe)
        study = with_terms(study) if uptake is None else with_terms(study, uptake.taken, uptake.seen)
        return Prepared(study, matrix, uptake)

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

    def read_covariates(self, extras: Mapping[str, Any]) -> dict[str, Covariates]:
        """Each argument that holds covariates, under its stage or its own name. Also settles the device."""
        options, inputs, missing = self.options, self.inputs, self.settings.missing
        if inputs.frame is None and all(
            options.get(key) is None for key in ("covariates", "feature_inputs", "propensity")
        ):
            raise DataError("There are no covariates. Pass a data frame first, or covariates= a matrix.")
        blocks = {}
        for key, given in {"feature_inputs": options.get("feature_inputs"), **extras}.items():
            if given is not None:
                argument = key if key == "feature_inputs" else f"{key}_covariates"
                rule = missing if key != "feature_inputs" or getattr(given, "ndim", 2) == 2 else "raise"
                blocks[key] = Covariates(given, argument, inputs, rule)
        taken = [
            name for block in blocks.values() if block.frame is not None and not block.formula for name in block.frame
        ]
        for name in taken:
            inputs.roles.setdefault(name, "another argument")
        blocks = {"covariates": Covariates(options.get("covariates"), "covariates", inputs, missing)} | blocks
        found = next((block.device for block in blocks.values() if block.device is not None), torch.device("cpu"))
        try:
            self.device = torch.empty(0, device=options.get("device") or found).device
        except (RuntimeError, AssertionError, ImportError) as error:
            raise DataError(f"device={options.get('device')!r} can't be used here ({error}). Use 'cpu'.") from error
        return blocks

    def choose_rows(
        self, columns: Mapping[str, pd.Series], blocks: Mapping[str, Covariates], subset: tuple[Any, np.ndarray] | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the rows to use, and their sample weights."""
        n = len(self.inputs.index)
        weight = roles.read_sample_weights(columns["sample_weights"]) if "sample_weights" in columns else np.ones(n)
        wanted = np.ones(n, dtype=bool) if subset is None else subset[1]
        weighted = wanted & (weight > 0)
        kept = weighted.copy()
        for block in blocks.values():
            kept &= block.complete_rows()
        total, positive, left = np.sum(self.sums.gather([wanted.sum(), weighted.sum(), kept.sum()]), axis=0)
        if positive < total:
            self.remarks.append(f"Left out {total - positive:,} rows whose sample weight is 0.")
        if left < positive:
            self.remarks.append(f"Dropped {positive - left:,} of {positive:,} rows for missing covariates.")
        if left and not kept.any():
            raise DataError(
                f"One rank has no rows left, of the {n:,} that it was given, and every rank needs some. "
                "Deal the rows out again, or leave that rank out of process_group."
            )
        if not left:
            cause = "; ".join(remark.rstrip(".") for remark in self.remarks) or "The data is empty"
            raise DataError(f"No rows are left. {cause}. Check the data, sample_weights and missing=.")
        return np.flatnonzero(kept), weight[kept]

    def read_arms(self, columns: Mapping[str, pd.Series]) -> tuple[np.ndarray, list[Any], str]:
        if "treatment" not in columns:
            seen = ~missing_rows(columns["outcome"])
            name = str(columns["outcome"].name)
            if not any(self.sums.gather(bool(seen.any()))) or all(self.sums.gather(bool(seen.all()))):
                raise DataError(
                    f"The outcome {name!r} is missing in {'no' if seen.any() else 'every'} row. "
                    "fit_mean needs some values, and NaN for the others."
                )
            return seen.astype(np.int64), ["missing", "observed"], name
        role = "instrument" if "instrument" in columns else "treatment"
        if role == "treatment" and "outcome" in columns:
            require_complete(columns["outcome"], "Drop those rows, or use fit_mean for an outcome missing at random.")
        arm, labels = roles.read_arms(columns[role], role, self.sums, binary=role == "instrument")
        return arm, labels, str(columns[role].name)

    def count_arms(self, arm: np.ndarray, labels: list[Any], name: str, *, first: int) -> list[int]:
        """The rows in each arm, over all ranks. The arms from `first` on need two for a variance."""
        counts = [int(count) for count in self.sums.total(self.tensor(np.bincount(arm, minlength=len(labels))))]
        for label, count in zip(labels[first:], counts[first:], strict=True):
            if count < 2:
                raise DataError(
                    f"Arm {label!r} of {name!r} has only {count} row. Merge it with another arm or drop it; "
                    f"if {name!r} is continuous, group it into a few arms."
                )
        return counts

    def read_uptake(self, columns: Mapping[str, pd.Series]) -> Uptake:
        treatment = columns["treatment"]
        if len({value for shard in self.sums.gather(list(treatment.dropna().unique()[:2])) for value in shard}) == 1:
            raise DataError(
                f"The instrument {columns['instrument'].name!r} never moves the treatment {treatment.name!r}, which "
                "has one value only. Check both columns."
            )
        taken, labels = roles.read_arms(treatment, "treatment", self.sums, binary=True)
        absent = missing_rows(columns["outcome"])
        seen = [d for d in (0, 1) if not all(self.sums.gather(bool(absent[taken == d].all())))]
        require_complete(
            columns["outcome"][np.isin(taken, seen or [0, 1])],
            "Drop those rows. The outcome may be missing only under one whole level of the treatment.",
        )
        if len(seen) == 1:
            self.remarks.append(f"The outcome is seen only where {treatment.name} is {labels[seen[0]]!r}.")
        return Uptake(str(treatment.name), labels, self.tensor(taken), seen)

    def with_fold_labels(self, columns: Mapping[str, pd.Series]) -> Settings:
        """The settings, with the caller's fold labels turned into numbers for the rows in use."""
        penalties = dict(self.settings.penalties)
        for stage, cv in penalties.items():
            if (column := columns.get(f"{stage} folds")) is not None and isinstance(cv, CrossValidation):
                require_complete(column, "Give every row a fold.")
                codes, found = roles.read_levels(column, self.sums)
                if not 2 <= len(found) <= 100:
                    raise DataError(f"The fold labels have {len(found):,} distinct values. Give between 2 and 100.")
                if "clusters" in columns and column.groupby(columns["clusters"], observed=True).nunique().max() > 1:
                    raise DataError("The fold labels split a cluster. Give each cluster's rows one label.")
                penalties[stage] = replace(cv, folds=self.tensor(codes))
        return replace(self.settings, penalties=penalties)


def _tasks(study: Study, uptake: Uptake | None) -> list[Task]:
    """What the copies of a learned map are trained to predict."""
    tasks = [Task("arm", study.arm, None, "multinomial")]
    if uptake is not None:
        tasks.append(Task("treatment", uptake.taken, study.arm, "binomial"))
    if study.outcome is not None and study.outcome_info is not None:
        if uptake is None:
            groups = study.arm.where(torch.isin(study.arm, study.arm.new_tensor(study.targets)), -1)
        else:
            groups = (2 * study.arm + uptake.taken).where(
                torch.isin(uptake.taken, study.arm.new_tensor(uptake.seen)), -1
            )
        tasks.append(Task("outcome", study.outcome, groups, study.outcome_info.family))
    return tasks
