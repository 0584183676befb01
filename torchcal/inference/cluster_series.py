"""The power series that gives the residuals of a regression that leaves out each row's cluster.

Let `z = root x` be the whitened regressors. The first term of the series is the residual. From a term e, the next term
for row i is `variance_i z_i' Σ_j weight_j e_j z_j`, where j runs over the rows of i's cluster.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchcal.design.base import Design
from torchcal.design.blocks import row_blocks
from torchcal.design.sparse import is_sparse_on_host
from torchcal.runtime.compiling import compiled

# Changes estimates: the number of terms of the series in the adjusted standard errors of a fit with clusters. Cutting
# the series short guards against a cluster that determines a coefficient alone.
_SERIES_TERMS = 10


def cluster_series(
    design: Design, span: slice, columns: np.ndarray, roots: Tensor, clusters: Tensor, vectors: Tensor
) -> Tensor:
    """Return the sum of the series' first terms, and the term after them, stacked as `(2, rows, outputs)`.

    Args:
        design: The regressors.
        span: The range of the design's rows that the regression was fitted on.
        columns: The design's columns that the regression selected.
        roots: For each output, a square root of the inverse Hessian, `(outputs, any, columns)`.
        clusters: Each row's cluster, `(rows,)`.
        vectors: The residual, the row weight and the variance, `(3, rows, outputs)`.
    """
    if is_sparse_on_host(design, columns):
        return _sparse_cluster_series(*design.to_shifted_sparse(span, columns), roots, clusters, vectors)
    result = torch.zeros_like(vectors[:2])
    for rows, codes, count in _cluster_blocks(clusters, len(columns)):
        x = design.read(rows + span.start, columns).to(vectors.dtype)
        for output, root in enumerate(roots):
            term, weight, variance = vectors[:, rows, output]
            whitened = x.T @ root.T
            total = torch.zeros_like(term)
            for _ in range(_SERIES_TERMS):
                total += term
                totals = whitened.new_zeros(count, len(root)).index_add_(0, codes, whitened * (weight * term)[:, None])
                term = variance * (whitened * totals[codes]).sum(1)
            result[:, rows, output] = torch.stack([total, term])
    return result


def _cluster_blocks(clusters: Tensor, width: int) -> Iterator[tuple[Tensor, Tensor, int]]:
    """Yield blocks of whole clusters: the rows' positions, their clusters numbered from 0, and the cluster count."""
    sorted_clusters, order = clusters.sort(stable=True)
    cuts = [block.start for block in row_blocks(slice(0, len(order)), width, order.device)]
    starts = sorted(set(torch.searchsorted(sorted_clusters, sorted_clusters[order.new_tensor(cuts)]).tolist()))
    for start, stop in pairwise([*starts, len(order)]):
        labels, codes = sorted_clusters[start:stop].unique(return_inverse=True)
        yield order[start:stop], codes, len(labels)


def _sparse_cluster_series(
    matrix: scipy.sparse.csc_array, shift: np.ndarray, roots: Tensor, clusters: Tensor, vectors: Tensor
) -> Tensor:
    """Compute `cluster_series` on the CPU, for regressors that are a sparse `matrix` minus a `shift` per column."""
    sorted_clusters, order = clusters.sort(stable=True)
    bounds = np.r_[0, np.flatnonzero(sorted_clusters.diff().numpy()) + 1, len(order)]
    # To keep the matrix sparse, the shift becomes a column of ones, whose column in the roots is `-roots @ shift`.
    ones = scipy.sparse.csc_array(np.ones((len(order), 1)))
    x = scipy.sparse.hstack([matrix, ones], format="csc").tocsr()[order.numpy()]
    roots = torch.cat([roots, -roots @ torch.from_numpy(shift).unsqueeze(1)], dim=2)
    result = torch.zeros_like(vectors[:2])
    for output, root in enumerate(roots):
        term, weight, variance = vectors[:, order, output].contiguous().numpy()
        total = np.zeros_like(term)
        entries = (x.indptr.astype(np.int64), x.indices.astype(np.int64), x.data)
        _sum_terms(*entries, bounds, (root.T @ root).numpy(), weight, variance, term, total)
        result[:, order, output] = torch.from_numpy(np.stack([total, term]))
    return result


@compiled
def _sum_terms(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    bounds: np.ndarray,
    inverse: np.ndarray,
    weight: np.ndarray,
    variance: np.ndarray,
    term: np.ndarray,
    total: np.ndarray,
) -> None:
    """Add the series' terms to `total`, and leave the next term in `term`, both in place.

    `starts`, `columns` and `values` are a CSR matrix whose rows are sorted by cluster, and `bounds` has the row at
    which each cluster starts. `inverse` is the inverse Hessian.
    """
    sums, coef = np.zeros(len(inverse)), np.zeros(len(inverse))
    for cluster in range(len(bounds) - 1):
        first, last = bounds[cluster], bounds[cluster + 1]
        used = np.unique(columns[starts[first] : starts[last]])
        for _ in range(_SERIES_TERMS):
            for row in range(first, last):
                total[row] += term[row]
                for entry in range(starts[row], starts[row + 1]):
                    sums[columns[entry]] += weight[row] * term[row] * values[entry]
            for j in used:
                product = 0.0
                for k in used:
                    product += inverse[j, k] * sums[k]
                coef[j] = product
            for j in used:
                sums[j] = 0
            for row in range(first, last):
                product = 0.0
                for entry in range(starts[row], starts[row + 1]):
                    product += coef[columns[entry]] * values[entry]
                term[row] = variance[row] * product
