"""The power series behind residuals that leave out a cluster.

With whitened regressors `z = root x`, it starts from the residuals, and each term e gives row i the next one,
`variance_i z_i' Σ_j pull_j e_j z_j`, summed over the rows of its cluster.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchcal.design.base import Design
from torchcal.design.blocks import row_blocks
from torchcal.design.entries import is_compiled_for
from torchcal.runtime.compiling import compiled

_TERMS = 10
# Under this share of nonzeros, it is quicker to find the few columns that each cluster has.
_SPARSE_SHARE = 0.1


def cluster_series(
    design: Design, span: slice, columns: np.ndarray, roots: Tensor, clusters: Tensor, vectors: Tensor
) -> Tensor:
    """The sum of the first terms, and the term after them, `(2, rows, versions)`, for a `span` of a design's rows.

    Args:
        roots: `(versions, any, columns)`.
        vectors: The residual, the pull and the variance, `(3, rows, versions)`.
    """
    if is_compiled_for(design.device) and design.entries(columns) < _SPARSE_SHARE * len(columns):
        return _from_nonzeros(*design.nonzeros(span, columns), roots, clusters, vectors)
    result = torch.zeros_like(vectors[:2])
    for rows, codes, count in _whole_clusters(clusters, len(columns)):
        x = design.read(rows + span.start, columns).to(vectors.dtype)
        for version, root in enumerate(roots):
            term, pull, variance = vectors[:, rows, version]
            whitened, total = x.T @ root.T, torch.zeros_like(term)
            for _ in range(_TERMS):
                total += term
                totals = whitened.new_zeros(count, len(root)).index_add_(0, codes, whitened * (pull * term)[:, None])
                term = variance * (whitened * totals[codes]).sum(1)
            result[:, rows, version] = torch.stack([total, term])
    return result


def _whole_clusters(clusters: Tensor, width: int) -> Iterator[tuple[Tensor, Tensor, int]]:
    """Blocks of rows that split no cluster: their positions, their clusters numbered from 0, and how many those are."""
    ranked, order = clusters.sort(stable=True)
    cuts = [block.start for block in row_blocks(slice(0, len(order)), width, order.device)]
    starts = sorted(set(torch.searchsorted(ranked, ranked[order.new_tensor(cuts)]).tolist()))
    for start, stop in pairwise([*starts, len(order)]):
        found, codes = ranked[start:stop].unique(return_inverse=True)
        yield order[start:stop], codes, len(found)


def _from_nonzeros(
    matrix: scipy.sparse.csc_array, shift: np.ndarray, roots: Tensor, clusters: Tensor, vectors: Tensor
) -> Tensor:
    ranked, order = clusters.sort(stable=True)
    bounds = np.r_[0, np.flatnonzero(ranked.diff().numpy()) + 1, len(order)]
    # The shift becomes a column of ones, which the roots weigh by its image.
    ones = scipy.sparse.csc_array(np.ones((len(order), 1)))
    x = scipy.sparse.hstack([matrix, ones], format="csc").tocsr()[order.numpy()]
    roots = torch.cat([roots, -roots @ torch.from_numpy(shift).unsqueeze(1)], dim=2)
    result = torch.zeros_like(vectors[:2])
    for version, root in enumerate(roots):
        term, pull, variance = vectors[:, order, version].contiguous().numpy()
        total, entries = np.zeros_like(term), (x.indptr.astype(np.int64), x.indices.astype(np.int64), x.data)
        _sum_terms(*entries, bounds, (root.T @ root).numpy(), pull, variance, term, total)
        result[:, order, version] = torch.from_numpy(np.stack([total, term]))
    return result


@compiled
def _sum_terms(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    bounds: np.ndarray,
    inverse: np.ndarray,
    pull: np.ndarray,
    variance: np.ndarray,
    term: np.ndarray,
    total: np.ndarray,
) -> None:
    """Advance `term` and add to `total`, in place. The rows are compressed, and each cluster lies between `bounds`."""
    sums, image = np.zeros(len(inverse)), np.zeros(len(inverse))
    for cluster in range(len(bounds) - 1):
        first, last = bounds[cluster], bounds[cluster + 1]
        used = np.unique(columns[starts[first] : starts[last]])
        for _ in range(_TERMS):
            for row in range(first, last):
                total[row] += term[row]
                for entry in range(starts[row], starts[row + 1]):
                    sums[columns[entry]] += pull[row] * term[row] * values[entry]
            for j in used:
                product = 0.0
                for k in used:
                    product += inverse[j, k] * sums[k]
                image[j] = product
            for j in used:
                sums[j] = 0
            for row in range(first, last):
                product = 0.0
                for entry in range(starts[row], starts[row + 1]):
                    product += image[columns[entry]] * values[entry]
                term[row] = variance[row] * product
