"""A fitted model's linear predictors on new rows."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchcal.data.regressors.maps import require_finite_inputs
from torchcal.data.regressors.sources import Source, Split
from torchcal.data.regressors.standardized import Scaling
from torchcal.design.blocks import row_blocks
from torchcal.errors import DataError
from torchcal.nn.terms import Factor, Terms, multiply_out


def linear_predictors(source: Source, terms: Terms | None, scaling: Scaling, coef: np.ndarray, out: Tensor) -> Tensor:
    """Fill `out` `(n, q)` for coefficients `(q, width)` on the source's standardized columns, and then the `terms`."""
    slopes = np.divide(coef[:, 1:], scaling.scale, out=np.zeros_like(coef[:, 1:]), where=scaling.scale > 0)
    if source.split is not None:
        return _from_nonzeros(source.split, terms, scaling, coef[:, 0], slopes, out)
    intercept, center, weights = (torch.from_numpy(v).to(out) for v in (coef[:, 0], scaling.center, slopes.T))
    for block in row_blocks(slice(0, len(out)), len(center), out.device):
        x = source.fetch(np.arange(block.start, block.stop)).to(out.dtype)
        require_finite_inputs(x, scaling.names)
        out[block] = intercept + ((x if terms is None else terms(x)) - center) @ weights
    return out


def _from_nonzeros(
    split: Split, terms: Terms | None, scaling: Scaling, intercept: np.ndarray, slopes: np.ndarray, out: Tensor
) -> Tensor:
    """The terms' ridges and scores are sums of columns, so only the few columns in their products are made dense."""
    state, width = (terms or Terms()).get_extra_state(), len(split.is_sparse)
    products = [tuple(Factor(*factor) for factor in product) for product in state["products"]]
    summed = width + len(products)
    intercept = intercept - (slopes * scaling.center).sum(1)
    slopes = slopes[:, :summed] + np.einsum("qs,sj->qj", slopes[:, summed:], np.reshape(state["scores"], (-1, summed)))
    used = sorted({factor.column for product in products for factor in product})
    products = [tuple(factor._replace(column=used.index(factor.column)) for factor in product) for product in products]
    inputs = [np.arange(width) == j if j < width else state["ridges"][j - width] for j in used]
    # One pass gives the linear part of each predictor, and the products' inputs.
    sums, count = np.vstack([slopes[:, :width], *inputs]), len(slopes)
    on_products = torch.from_numpy(slopes[:, width:]).to(out)
    names = np.array(scaling.names[:width], dtype=object)
    for block in row_blocks(slice(0, len(out)), len(sums) + len(products) + split.dense.shape[0], out.device):
        values = _column_sums(split, np.arange(block.start, block.stop), sums, names)
        # The intercept comes first, since it may cancel an offset that is too large for a device's float32.
        values[:, :count] += intercept
        columns = torch.from_numpy(values).to(out).T
        out[block] = (columns[:count] + on_products @ multiply_out(products, columns[count:])).T
    return out


def _column_sums(split: Split, rows: np.ndarray, weights: np.ndarray, names: np.ndarray) -> np.ndarray:
    """Weighted sums `(rows, q)` of the columns, on the host."""
    sparse = scipy.sparse.csr_array(split.sparse(rows))
    if len(bad := sparse.indices[~np.isfinite(sparse.data)]):
        name = names[split.is_sparse][bad.min()]
        raise DataError(f"Column {name!r} has missing or infinite values. Mend or drop those rows.")
    dense = split.dense.fetch(rows).cpu().double()
    require_finite_inputs(dense, names[~split.is_sparse].tolist())
    mixed = dense @ torch.from_numpy(weights[:, ~split.is_sparse]).T
    return np.asarray(sparse @ weights[:, split.is_sparse].T + mixed.numpy())
