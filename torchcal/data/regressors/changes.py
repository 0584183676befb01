"""Finds where a panel's covariates change from one period to the next."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torch import Tensor

from torchcal.data.regressors.sources import array_source
from torchcal.design.blocks import row_blocks


def changes(values: Any, rows: np.ndarray) -> np.ndarray:
    """Whether each of the `rows` `(periods, units)` differs from its unit's next. What can't be compared does."""
    found = np.zeros(rows[1:].shape, dtype=bool)
    if isinstance(values, pd.DataFrame | Mapping):
        for _, part in values.items():
            found |= changes(part, rows)
    elif scipy.sparse.issparse(values):
        found.ravel()[:] = (values[rows[1:].ravel()] != values[rows[:-1].ravel()]).sum(1)
    elif isinstance(values, Tensor | np.ndarray) and values.ndim and getattr(values.dtype, "kind", "f") in "biuf":
        source = array_source(values, values.device if isinstance(values, Tensor) else torch.device("cpu"))
        width = math.prod(source.shape)
        for block in row_blocks(slice(0, rows.shape[1]), len(rows) * width, torch.device("cpu")):
            own = source.fetch(rows[:, block].ravel()).reshape(*rows[:, block].shape, width)
            found[:, block] = (own[1:] != own[:-1]).any(2).cpu().numpy()
    else:
        codes = _comparable(values, rows)
        found |= codes[1:] != codes[:-1]
    return found


def _comparable(values: Any, rows: np.ndarray) -> np.ndarray:
    """Integers for these rows, which are equal only where the items are, or are both missing."""
    if isinstance(values, pd.Series) and isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return np.asarray(values.to_numpy().view(f"i{values.dtype.itemsize}").take(rows))
    with suppress(TypeError):
        if isinstance(values, pd.Series | list):
            return np.asarray(pd.factorize(pd.Series(values))[0].take(rows))
    return rows
