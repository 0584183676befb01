"""Builds a `Study` from a call's arguments. Each fit function drives a `Reader`, and reads its own roles with it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.data.frames import roles
from torchcal.data.frames.inputs import Inputs
from torchcal.data.regressors.feeds import Feed
from torchcal.errors import Concern, DataError, SeparationError
from torchcal.estimates.sampling import Sampling
from torchcal.inference.folds import read_fold_labels
from torchcal.nn import Learned
from torchcal.nn.families import FAMILIES, POISSON
from torchcal.nn.features import named_steps
from torchcal.optim import CrossValidation
from torchcal.runtime.sums import RowSums, accurate_dtype
from torchcal.study.arguments import choose_device, complete_rows, read_arguments
from torchcal.study.arms import Arms, read_arms, set_lost_aside
from torchcal.study.coding import Coding, Subgroup, code_outcome
from torchcal.study.folding import learning_folds
from torchcal.study.mapping import frozen_remarks, private_copy
from torchcal.study.parts import PartBuilder
from torchcal.study.population import Aim
from torchcal.study.ranks import column_names, fingerprint, require_same
from torchcal.study.rows import Rows, take
from torchcal.study.settings import EarlierFit, Settings, read_settings
from torchcal.study.strata import Strata, explaining_folds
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
        coding: The outcome's, if there is one.
    """

    study: Study
    probabilities: Tensor | None
    network: tuple[Learned, Feed] | None
    inputs: Feed
    predictions: dict[str, np.ndarray]
    call: Call
    coding: Coding | None

    @property
    def learns(self) -> bool:
        """Whether any learner will make regressors from the responses."""
        return bool(self.network or self.study.settings.search or self.study.settings.smooth)

    def with_concerns(self, concerns: list[Concern]) -> "Prepared":
        """A copy whose study has these warnings about the data too."""
        return replace(self, study=replace(self.study, concerns=list(dict.fromkeys(self.study.concerns + concerns))))


@contextmanager
def reading(
    function: Option | None,
    data: Any,
    options: Mapping[str, Any],
    columns: Mapping[str, Any],
    aim: Aim,
    extras: Mapping[str, Any] | None = None,
) -> Iterator["Reader"]:
    """A reader of one call. An error in the block is raised on every rank, with the remedies that the call can take.

    Args:
        function: The fit function, if the table of support has rows for it.
        columns: The function's own arguments that are one column each, by their names.
        extras: More covariates for some stages.
    """
    sums, call = RowSums(options.get("process_group")), describe_call(function, options)
    with sums.together(), offering(call):
        call.update(aim.options)
        require_support(call)
        reader = Reader(data, options, columns, extras or {}, aim, call, sums)
        if sums.shared:
            named = column_names(columns), column_names(extras or {}), aim.among, aim.missing_outcomes, aim.kind
            require_same(sums, (named, fingerprint(reader.settings, options)))
        yield reader


def describe_call(function: Option | None, options: Mapping[str, Any]) -> dict[Option, bool]:
    """What a call has, for the table of support, as far as that shows before its aim and its data are read."""
    features, propensity = options.get("features"), options.get("propensity")
    layers = features.modules() if isinstance(features, torch.nn.Module) else []
    return {
        **({} if function is None else {function: True}),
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


class Reader:
    """Reads a call in two steps, `read_rows` and `prepare`, between which a fit function reads its own columns.

    Attributes:
        known: Whether the call gives known probabilities.
        remarks: Notes for the summary. Before `prepare`, a fit function may add notes and change the `settings`.
    """

    def __init__(
        self,
        data: Any,
        options: Mapping[str, Any],
        columns: Mapping[str, Any],
        extras: Mapping[str, Any],
        aim: Aim,
        call: Call,
        sums: RowSums,
    ) -> None:
        self.options, self.columns, self.extras = options, columns, extras
        self.aim, self.call, self.sums = aim, call, sums
        self.settings = read_settings(options)
        self.known = not isinstance(options.get("propensity"), EarlierFit | None)
        self.inputs = Inputs(data)
        self.remarks: list[str] = []

    def tensor(self, values: np.ndarray) -> Tensor:
        """A vector on the fit's device."""
        tensor = torch.from_numpy(np.array(values))
        return (tensor.to(accurate_dtype(self.device)) if tensor.is_floating_point() else tensor).to(self.device)

    def prepare(self, own: Rows, coding: Coding | None) -> tuple[Prepared, Rows]:
        """Encode the covariates. The `Rows`, now with any target's, are for judging the data, and not to keep."""
        rows = self._with_target(own) if self.aim.kind == "target" else own
        with self._blaming_target(own, coding):
            study, builder = self._build(rows, coding)
        network = None
        if isinstance(features := self.options.get("features"), Learned):
            with explaining_folds(
                study.strata, "give Learned fewer folds" * (features.folds > 2), "use no learned map"
            ):
                folds = learning_folds(study.strata, study.sampling, features.folds, study.settings.seed)
            study = replace(study, parts=builder.folds(folds), remarks=study.remarks + frozen_remarks(features))
            network = private_copy(features, self.device), builder.learned_inputs
        chances = None if self._probabilities is None else self._chances(self._probabilities, rows)
        return Prepared(study, chances, network, builder.inputs, builder.predictions, self.call, coding), rows

    def treatment_arms(self, columns: Mapping[str, pd.Series]) -> Arms:
        """The levels of the column `"treatment"` as the arms."""
        return read_arms(columns["treatment"], "treatment", self.aim, self.sums)

    def code_outcome(self, rows: Rows) -> Coding:
        """The column `"outcome"` as numbers."""
        family, event = self.settings.family, self.options.get("event")
        return code_outcome(rows.columns["outcome"], self.inputs.frame, family, event, self.sums)

    def _with_target(self, rows: Rows) -> Rows:
        target = Target(self.aim.target, rows.blocks, rows.given, rows.used, self.options)
        self.remarks += target.remarks
        return rows.with_target(target)

    @contextmanager
    def _blaming_target(self, own: Rows, coding: Coding | None) -> Iterator[None]:
        """Both samples become regressors together. If that fails, the study's `own` rows tell whose fault it is."""
        try:
            yield
        except DataError as error:
            if self.aim.kind != "target" or isinstance(error, SeparationError):
                raise
            self._build(own, coding)
            raise DataError(f"In target, whose rows are read after the study's {len(own.used):,}: {error}") from error

    def _build(self, rows: Rows, coding: Coding | None) -> tuple[Study, PartBuilder]:
        columns, arms, options = rows.columns, rows.arms, self.options
        clusters = None if rows.clusters is None else self.tensor(rows.clusters)
        sampling = Sampling.of(self.tensor(rows.weight), clusters, self.sums)
        outcome, info = None, None
        if coding is not None:
            values, info = coding.values_of(columns.get("outcome", coding.column)), coding.info
            outcome = self.tensor(np.pad(np.nan_to_num(values), (0, len(rows.used) - len(values))))
            self.remarks += coding.remarks
        counts, settings = arms.counts(self.sums, lone=self.aim.allow_small_among), self._with_fold_labels(rows)
        builder = PartBuilder(options, settings, rows, sampling, None if info is None else info.family)
        whole = builder.whole(counts)
        sampling = sampling.with_fingerprints(builder.sources["covariates"].fetch)
        if outcome is not None:
            sampling = sampling.with_fingerprints(lambda some: outcome[self.tensor(some), None])
        placed: dict[str, Any] = {"stratum": builder.stratum, "assigned": self.tensor(arms.assigned)}
        study = Study(
            settings=settings,
            index=rows.index,
            own_index=None if rows.target is None else self.inputs.index,
            used=rows.used,
            strata=Strata(**vars(arms) | placed, counts=counts),
            sampling=sampling,
            outcome=outcome,
            outcome_info=info,
            whole=whole,
            parts=[whole],
            recipe=builder.recipe,
            remarks=self.remarks + builder.remarks(whole),
            unused=builder.unused(whole),
        )
        return study, builder

    def _chances(self, known: pd.DataFrame, rows: Rows) -> Tensor:
        own = roles.arm_probabilities(known.iloc[rows.used[rows.arms.assigned >= 0]], rows.arms.arms)
        return self.tensor(np.pad(own, ((0, len(rows.used) - len(own)), (0, 0)), "mean"))

    def _read_columns(self) -> dict[str, pd.Series]:
        """Every argument that is one column, on all the caller's rows."""
        options, inputs = self.options, self.inputs
        columns = {role: inputs.vector(role, value) for role, value in self.columns.items()}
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
        self, sort_into_arms: Callable[[Mapping[str, pd.Series]], Arms], subgroup: Subgroup | None = None
    ) -> Rows:
        """The caller's rows in use, or those of one `subgroup`, in the arms that their columns are sorted into."""
        columns = self._read_columns()
        if subgroup is not None:
            self.inputs.vector("by", subgroup.by)
        self._probabilities = roles.read_probabilities(self.options["propensity"], self.inputs) if self.known else None
        blocks, others = read_arguments(self.options, self.extras, self.inputs, self.settings.missing)
        self.device = choose_device(self.options.get("device"), [*blocks.values(), *others.values()])
        require_same(self.sums, ([block.frame is None for block in blocks.values()], list(others)))
        require_support({**self.call, Option.FORMULA: any(block.formula for block in blocks.values())})
        complete = complete_rows(blocks, others, self.settings.missing, len(self.inputs.index))
        used, weight = self._choose_rows(columns, complete, subgroup)
        if subgroup is not None:
            subgroup.require_arms(columns["treatment"].iloc[used])
        arms = sort_into_arms(take(columns, used))
        if self.aim.missing_outcomes == "weight" or len(arms.arms) == 1:
            arms, kept, remark = set_lost_aside(arms, columns["outcome"].iloc[used], self.known, self.sums)
            used, weight = used[kept], weight[kept]
            self.remarks.append(remark)
        return Rows.of(self.inputs.index, used, weight, arms, columns, blocks, others)

    def _choose_rows(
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

    def _with_fold_labels(self, rows: Rows) -> Settings:
        """The settings, with the caller's fold labels turned into numbers for the rows in use."""
        penalties, columns = dict(self.settings.penalties), rows.columns
        for stage, cv in penalties.items():
            if (column := columns.get(f"{stage} folds")) is not None and isinstance(cv, CrossValidation):
                codes, count = read_fold_labels(column, columns.get("clusters"), self.sums)
                penalties[stage] = replace(cv, folds=self.tensor(rows.all_folds(codes, count)))
        return replace(self.settings, penalties=penalties)
