"""A learner's regressors and a model's linear predictors, on new rows. Sparse columns are never made dense."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchcal.data.regressors.feeds import Feed
from torchcal.data.regressors.maps import apply_map, require_finite_inputs
from torchcal.data.regressors.sources import Source, Split
from torchcal.data.regressors.standardized import Scaling
from torchcal.design.blocks import row_blocks
from torchcal.errors import DataError
from torchcal.nn.curve import Curve
from torchcal.nn.terms import Factor, Terms, multiply_out
from torchcal.runtime.sums import accurate_dtype


def linear_predictors(source: Source, scaling: Scaling, coef: np.ndarray, out: Tensor) -> Tensor:
    """Fill `out` `(n, q)` for coefficients `(q, width)` on the source's standardized columns."""
    _require_width(source, len(scaling.names))
    original, split = scaling.original(coef), source.split
    intercept, center, slopes = (torch.from_numpy(v).to(out) for v in (coef[:, 0], scaling.center, original[:, 1:].T))
    for block in row_blocks(slice(0, len(out)), len(coef) + (split.dense if split else source).shape[0], out.device):
        rows = np.arange(block.start, block.stop)
        if split is None:
            x = source.fetch(rows).to(out.dtype)
            require_finite_inputs(x, scaling.names)
            out[block] = intercept + (x - center) @ slopes
        else:  # The intercept is added on the host, as it may cancel an offset too large for a device's float32.
            sums = original[:, 0] + _column_sums(split, rows, original[:, 1:], scaling.names)
            out[block] = torch.from_numpy(sums).to(out)
    return out


def apply_learnt(module: torch.nn.Module, regressors: Source, inputs: Feed, device: torch.device) -> Source:
    """The columns that a learner's map adds. `Terms` read the `regressors`, and any other map the `inputs`."""
    if not isinstance(module, Terms):
        return apply_map(module, inputs, device)
    width, dtype, split = module.in_features, accurate_dtype(device), regressors.split
    _require_width(regressors, width)
    state, names = module.get_extra_state(), module.names
    products = [tuple(Factor(*factor) for factor in product) for product in state["products"]]
    curves = [Curve.from_lists(lists) for lists in state.get("curves", [])]
    used = sorted({factor.column for product in products for factor in product}.union(*(c.columns for c in curves)))
    products = [tuple(factor._replace(column=used.index(factor.column)) for factor in product) for product in products]
    scores = np.reshape(state["scores"], (len(state["scores"]), width + len(products) + len(curves)))
    direct, through = np.split(scores, [width], axis=1)
    sums = np.vstack([direct, *(np.arange(width) == j if j < width else state["ridges"][j - width] for j in used)])

    def fetch(rows: np.ndarray) -> Tensor:
        if split is None:
            return module(regressors.fetch(rows).to(dtype))[:, width:]
        # One pass gives the linear part of each score, and the inputs of the products and the curves.
        columns = torch.from_numpy(_column_sums(split, rows, sums, names[:width])).to(dtype).to(device).T
        own = columns[len(direct) :]
        curved = [curve.of(own[np.searchsorted(used, curve.columns).tolist()])[None] for curve in curves]
        values = torch.cat([multiply_out(products, own), *curved])
        return torch.cat([values, columns[: len(direct)] + torch.from_numpy(through).to(values) @ values]).T

    return Source(fetch, (len(names) - width,), names[width:])


def _require_width(source: Source, width: int) -> None:
    if source.shape != (width,):
        raise DataError(
            f"new gives regressors of shape {source.shape}, and the fit has {width}. Pass the same columns."
        )


def _column_sums(split: Split, rows: np.ndarray, weights: np.ndarray, names: list[str]) -> np.ndarray:
    """Weighted sums `(rows, q)` of the columns, on the host."""
    sparse = scipy.sparse.csr_array(split.sparse(rows))
    if len(bad := sparse.indices[~np.isfinite(sparse.data)]):
        name = names[np.flatnonzero(split.is_sparse)[bad.min()]]
        raise DataError(f"Column {name!r} has missing or infinite values. Mend or drop those rows.")
    dense = split.dense.fetch(rows).cpu().double()
    require_finite_inputs(dense, [names[j] for j in np.flatnonzero(~split.is_sparse)])
    mixed = dense @ torch.from_numpy(weights[:, ~split.is_sparse]).T
    return np.asarray(sparse @ weights[:, split.is_sparse].T + mixed.numpy())
