"""Reads another population's rows, and puts them after the study's own."""

import copy
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torch import Tensor

from torchcal.data.formula.syntax import declared_categorical
from torchcal.data.frames.columns import as_numbers, missing_rows, require_complete
from torchcal.data.frames.inputs import Inputs, as_frame, to_numpy
from torchcal.data.frames.roles import read_sample_weights
from torchcal.data.frames.sparse_columns import number_matrix, omits_zeros, sparse_frame
from torchcal.data.regressors.covariates import Covariates
from torchcal.data.regressors.given import Given, in_frame
from torchcal.data.regressors.sources import as_array
from torchcal.errors import DataError, naming, row_name, some, suggest
from torchcal.runtime.memory import require_memory
from torchcal.study.support import Option, require_support

_PLACE = "In target"


class Target:
    """The argument `target`, checked against the study's covariates on the rows `used`.

    Attributes:
        index: The labels of all its rows.
        used: The positions of those in use.
        weight: Their sample weights, with mean 1.
        clusters: The labels of their clusters, if the target has that column.
        blocks: The study's covariates, followed by the target's. `own` and `theirs` have each alone.
        given: The study's arguments that are not encoded, each followed by the target's.
    """

    def __init__(
        self,
        rows: Any,
        blocks: Mapping[str, Covariates],
        given: Mapping[str, Given],
        used: np.ndarray,
        options: Mapping[str, Any],
    ) -> None:
        with naming(_PLACE):
            self._frame = as_frame(rows)
        self._array: Any = as_array(rows, "target") if self._frame is None else np.zeros(0)
        self.index = pd.RangeIndex(self._array.shape[0]) if self._frame is None else self._frame.index
        self.own, self.own_rows, self.remarks = blocks, used, list[str]()
        self.theirs = {key: self._read(block) for key, block in blocks.items()}
        others = {key: self._read_given(own) for key, own in given.items()}

        weights = self._named(options, "sample_weights", "its rows count equally")
        with naming(_PLACE):
            weight = np.ones(len(self.index)) if weights is None else read_sample_weights(weights)
            kept = weight > 0
            for block in self.theirs.values():
                kept &= block.complete_rows()
            for other in others.values():
                kept &= other.complete_rows(blocks["covariates"].missing)
                other.require_complete(np.flatnonzero(kept))
        self.used = np.flatnonzero(kept)
        if len(self.used) < 2:
            raise DataError(f"target has {len(self.used)} usable rows. Give a sample of the population's covariates.")
        if len(self.used) < len(kept):
            self.remarks.append(f"Left out {(~kept).sum():,} of the target's rows, for missing values or weight 0.")
        self.weight = weight[kept] / weight[kept].mean()
        self.remarks.append(f"The estimates are for the target's population, from which {len(self.used):,} rows come.")
        clusters = self._named(options, "clusters", "its rows are taken as independent")
        self.clusters = None if clusters is None else clusters.iloc[self.used]
        if self.clusters is not None:
            with naming(_PLACE):
                require_complete(self.clusters, "Give every row of target a cluster.")
        self.blocks = {key: self._stacked(blocks[key], self.theirs[key]) for key in blocks}
        self.given = {key: given[key].followed_by(other) for key, other in others.items()}
        self._remark_on_other_columns(options)

    def _read_given(self, own: Given) -> Given:
        require_support({Option.TARGET_ROWS: True, Option.UNNAMED_INPUTS: self._frame is None or not own.columns})
        with naming(_PLACE):
            return in_frame(own.argument, own.columns or [], self._frame)

    def _read(self, own: Covariates) -> Covariates:
        """The target's side of one argument that holds covariates."""
        frame, array = self._frame, self._array
        unnamed = own.argument != "covariates" and (frame is None or own.form != "frame")
        require_support({Option.TARGET_ROWS: True, Option.UNNAMED_INPUTS: unnamed})
        shape = tuple(own.array.shape[1:]) if own.frame is None else own.frame.shape[1:]
        if frame is not None and own.frame is not None:
            for key in own.frame.columns:
                if key not in frame.columns:
                    raise DataError(
                        f"target lacks the covariate {key!r}.{suggest(key, frame.columns)} Add it, or leave it out of "
                        f"{own.argument}= if it affects neither the treatment nor the effect's size."
                    )
            return Covariates(frame[list(own.frame.columns)], "target", Inputs(None), own.missing)
        if frame is not None:
            sparse = len(frame.columns) and all(map(omits_zeros, frame.dtypes))
            array = as_array(number_matrix(frame) if sparse else frame.to_numpy(), "target")
        if tuple(array.shape[1:]) != shape:
            raise DataError(
                f"The rows of target have shape {tuple(array.shape[1:])}, and those of the covariates {shape}. Give "
                "the same columns in the same order, or give both as data frames."
            )
        if own.frame is not None and scipy.sparse.issparse(array):
            array = sparse_frame(array, own.frame.columns)
        elif own.frame is not None:
            array = pd.DataFrame(to_numpy(array), columns=own.frame.columns)
        return Covariates(array, "target", Inputs(None), own.missing)

    def _named(self, options: Mapping[str, Any], argument: str, otherwise: str) -> pd.Series | None:
        """The target's column for an argument that names one of the study's."""
        if (given := options.get(argument)) is None:
            return None
        name = given if pd.api.types.is_scalar(given) else getattr(given, "name", None)
        if self._frame is None or name is None or name not in self._frame.columns:
            self.remarks.append(f"The target has no column for {argument}, so {otherwise}.")
            return None
        return self._frame[name].reset_index(drop=True)

    def _stacked(self, own: Covariates, theirs: Covariates) -> Covariates:
        both = copy.copy(own)
        if own.frame is None or theirs.frame is None:
            _require_finite(theirs.array, self.used)
            both.array = _stack_arrays(own.array, theirs.array)
            return both
        declared = declared_categorical(own.formula) if own.formula else set()
        columns = {key: self._stack_column(own.frame[key], theirs.frame[key], key in declared) for key in own.frame}
        both.frame = pd.DataFrame(columns, index=pd.RangeIndex(len(own.frame) + len(theirs.frame)))
        return both

    def _stack_column(self, own: pd.Series, theirs: pd.Series, declared: bool) -> pd.Series:
        """One covariate of both samples, read as the study reads it."""
        if omits_zeros(own.dtype) and omits_zeros(theirs.dtype) and not declared and not missing_rows(theirs).any():
            return pd.concat([column.astype(pd.SparseDtype(float, 0)) for column in (own, theirs)], ignore_index=True)
        mine, wanted = own.iloc[self.own_rows], theirs.iloc[self.used]
        with naming(_PLACE):
            absent = missing_rows(wanted).sum()
        if absent and not missing_rows(mine).any():
            raise DataError(
                f"In target, {own.name!r} has {absent:,} missing values, and the study has none to stand for them. "
                "Fill them in, or use missing='drop'."
            )
        numbers = as_numbers(own)
        if numbers is None or declared:
            levels = _matching_levels(own.name, mine[~missing_rows(mine)].unique(), wanted[~missing_rows(wanted)])
            # A row that is not in use may have a level that the study lacks. Any value will do for it.
            theirs = theirs.astype(object).map(levels).where(theirs.index.isin(self.used), mine.iloc[0])
            return pd.concat([own, theirs.astype(own.dtype)], ignore_index=True)
        with naming(_PLACE):
            values = as_numbers(theirs)
        if values is None:
            raise DataError(f"{own.name!r} holds numbers in the study, and levels or text in target. Convert it.")
        if own.dtype == theirs.dtype:
            return pd.concat([own, theirs], ignore_index=True)
        return pd.Series(np.r_[numbers, values])

    def _remark_on_other_columns(self, options: Mapping[str, Any]) -> None:
        if self._frame is None or self.own["covariates"].frame is None:
            return
        read = {key for block in self.theirs.values() if block.frame is not None for key in block.frame}
        read |= {key for item in self.given.values() for key in item.columns or []}
        read |= {options[key] for key in ("sample_weights", "clusters") if isinstance(options.get(key), str)}
        if other := [str(key) for key in self._frame.columns if key not in read]:
            self.remarks.append(
                f"Columns of the target that the study's covariates lack, and so unused: {some(other)}."
            )

    def cluster_codes(self, own: np.ndarray, labels: pd.Index) -> np.ndarray:
        """The clusters of both samples. A label that both have is one cluster, whose number `labels` gives."""
        if self.clusters is None:
            return np.r_[own, len(labels) + np.arange(len(self.used))]
        shared = labels.astype(object).get_indexer(pd.Index(self.clusters, dtype=object))
        return np.r_[own, np.where(shared >= 0, shared, len(labels) + pd.factorize(self.clusters)[0])]


def _matching_levels(name: Hashable, known: Any, theirs: pd.Series) -> dict[Any, Any]:
    """The study's level for each of the target's: the one that equals it, or else that prints alike."""
    by_value, by_text = {level: level for level in known}, {str(level): level for level in known}
    counts = theirs.astype(object).value_counts()
    levels = {value: by_value.get(value, by_text.get(str(value))) for value in counts.index}
    if lacking := [value for value, level in levels.items() if level is None]:
        raise DataError(
            f"In target, {counts.loc[lacking].sum():,} rows have a level of {name!r} that the study lacks: "
            f"{some([repr(value) for value in lacking])}.{suggest(lacking[0], known)} The study says nothing about "
            "them. Drop those rows, or merge the level with another in both."
        )
    return levels


def _require_finite(array: Any, used: np.ndarray) -> None:
    """Raise if a result of `as_array` has NaN or infinity in the rows in use."""
    if scipy.sparse.issparse(array):
        entries = array.tocoo()
        rows = entries.row[~np.isfinite(entries.data)]
    else:
        finite = to_numpy(array.isfinite()) if isinstance(array, Tensor) else np.isfinite(array)
        rows = np.flatnonzero(~finite.all(tuple(range(1, finite.ndim))))
    if len(rows := np.intersect1d(rows, used)):
        raise DataError(
            f"In target, {len(rows):,} rows have missing or infinite values, the first being {row_name(rows[0])}. "
            "Mend or drop those rows."
        )


def _stack_arrays(own: Any, theirs: Any) -> Any:
    """Two results of `as_array`, one below the other, in the form of the first."""
    if scipy.sparse.issparse(own):
        theirs = theirs if scipy.sparse.issparse(theirs) else scipy.sparse.csr_array(to_numpy(theirs))
        return scipy.sparse.vstack([own, theirs], format="csr")
    size = 8 * (own.shape[0] + theirs.shape[0]) * int(np.prod(own.shape[1:]))
    device = own.device if isinstance(own, Tensor) else torch.device("cpu")
    require_memory(size, device, "Joining the covariates and the target", "Pass a random sample of the target's rows.")
    theirs = theirs.toarray() if scipy.sparse.issparse(theirs) else theirs
    if not isinstance(own, Tensor):
        return np.concatenate([own, to_numpy(theirs)])
    theirs = theirs if isinstance(theirs, Tensor) else torch.from_numpy(np.array(theirs))
    return torch.cat([own, (theirs.to(own.dtype) if own.is_floating_point() else theirs).to(device)])
