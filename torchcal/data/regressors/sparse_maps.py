"""`Interactions` and `LinearSpline` of columns that are mostly zeros, from their nonzeros alone."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchcal.data.regressors.nonzeros import MOST_DENSITY
from torchcal.data.regressors.sources import Source, Split, side_by_side
from torchcal.design.blocks import row_blocks
from torchcal.errors import DataError
from torchcal.nn.features import FeatureMap, Interactions, LinearSpline, column_positions
from torchcal.runtime.draws import some_rows
from torchcal.runtime.memory import require_memory
from torchcal.runtime.sums import accurate_dtype

_HOST = torch.device("cpu")
# Enough rows to tell a column's share of nonzeros to about a percentage point.
_SAMPLE = 2_048
# A nonzero takes as long to multiply as this many entries of a dense matrix. Dense inputs' products are kept as
# nonzeros only if that leaves less than this share of the work.
_NONZERO_COST, _MOST_WORK = 8, 0.5


def choose_from_nonzeros(step: FeatureMap, source: Source, n_rows: int, device: torch.device) -> bool:
    """Fit a map as its own `fit` would, if the source has columns as nonzeros. Return whether that was done."""
    if source.split is None:
        return False
    if type(step) is Interactions:
        _choose_products(step, source, n_rows, device)
    elif type(step) is LinearSpline:
        _choose_hinges(step, source, n_rows, device)
    return bool(step.names)


def split_output(step: FeatureMap, inputs: Source, n_rows: int, device: torch.device) -> Split | None:
    """A fitted map's output with its rare columns as nonzeros, if it can be had so and that pays."""
    # If the inputs are not as many as the map was fitted on, the map's own call says what is wrong.
    width = inputs.shape[0] if n_rows and len(inputs.shape) == 1 else -1
    if type(step) is Interactions and len(step.names) == width + step.pairs.shape[1]:
        return _products(step, inputs, n_rows, device)
    if type(step) is LinearSpline and len(step.names) == width + len(step.inputs) and inputs.split is not None:
        return _hinges(step, inputs.split, device)
    return None


def _choose_hinges(step: LinearSpline, source: Source, n_rows: int, device: torch.device) -> None:
    x, names = _finite_nonzeros(source, n_rows).tocsc(), source.names
    if step.columns is not None:
        wanted = column_positions(step.columns, names, "columns")
    else:
        # A knot lies strictly within its column's range, and all the quantiles of a rare column of one sign are 0.
        low, high = (extreme(axis=0).toarray().ravel() for extreme in (x.min, x.max))
        rare = (np.diff(x.indptr) + 1) * (step.knots + 1) < n_rows - 1
        wanted = np.flatnonzero(~rare | ((low < 0) & (high > 0))).tolist()
    inputs, positions, added = [step.inputs.to(device)], [step.positions.to(device, accurate_dtype(device))], []
    for j in wanted:
        column = torch.from_numpy(x[:, [j]].toarray()).to(accurate_dtype(device)).to(device)
        own = LinearSpline(step.knots).fit(column, [names[j]])
        inputs.append(own.inputs + j)
        positions.append(own.positions)
        added += own.names[1:]
    step.inputs, step.positions, step.names = torch.cat(inputs), torch.cat(positions), names + added


def _hinges(step: LinearSpline, split: Split, device: torch.device) -> Split:
    """The hinges are dense, and the inputs stay as they are."""
    columns, dtype = step.inputs.cpu().numpy(), accurate_dtype(device)
    rare = split.is_sparse[columns]
    numbers = np.where(split.is_sparse, split.is_sparse.cumsum(), (~split.is_sparse).cumsum())[columns] - 1
    own, order = (torch.from_numpy(v).to(device) for v in (numbers[~rare], rare.argsort(kind="stable").argsort()))

    def fetch(rows: np.ndarray) -> Tensor:
        x = split.dense.fetch(rows).to(dtype).index_select(1, own)
        if rare.any():
            x = torch.cat([x, torch.from_numpy(split.sparse(rows)[:, numbers[rare]].toarray()).to(dtype).to(device)], 1)
        return (x.index_select(1, order) - step.positions).relu()

    hinges = Source(fetch, (len(columns),), step.names[len(split.is_sparse) :])
    is_sparse = np.r_[split.is_sparse, np.zeros(len(columns), dtype=bool)]
    return Split(is_sparse, split.sparse, side_by_side(split.dense, hinges, dtype))


def _choose_products(step: Interactions, source: Source, n_rows: int, device: torch.device) -> None:
    x = _finite_nonzeros(source, n_rows)
    remedy = "Raise min_count, or take interactions of fewer covariates."
    most = min(x.shape[1] ** 2, int(np.square(np.diff(x.indptr), dtype=np.int64).sum()))
    require_memory(32 * most, _HOST, f"Counting the pairs of {x.shape[1]:,} covariates", remedy)
    pattern = (x != 0).astype(np.int32)
    counts = scipy.sparse.triu(pattern.T @ pattern, 1, format="csr").sorted_indices().tocoo()
    kept = counts.data >= step.min_count
    terms = int(kept.sum()) if step.min_count else x.shape[1] * (x.shape[1] - 1) // 2
    size = 48 * int(counts.data[kept].sum(dtype=np.int64)) + 1_000 * terms
    require_memory(size, _HOST, f"features=Interactions, with {terms:,} products,", remedy)
    pairs = np.stack((counts.row[kept], counts.col[kept]) if step.min_count else np.triu_indices(x.shape[1], 1))
    names = source.names
    step.pairs = torch.from_numpy(pairs).long().to(device)
    step.names = names + [f"{names[j]}:{names[k]}" for j, k in pairs.T.tolist()]


def _products(step: Interactions, inputs: Source, n_rows: int, device: torch.device) -> Split | None:
    """Only the common inputs, and the products of two of those, are dense."""
    if inputs.streamed and inputs.split is None:
        return None
    width = inputs.shape[0]
    pairs = step.pairs.cpu().numpy()
    sample = some_rows(n_rows, _SAMPLE)
    if inputs.split is None:
        pattern = inputs.fetch(sample).ne(0).cpu().float()
        shares = (pattern.T @ pattern).numpy() / len(sample)
        density = np.r_[shares.diagonal(), shares[pairs[0], pairs[1]]]
        if np.where(density > MOST_DENSITY, 1, _NONZERO_COST * density).mean() > _MOST_WORK:
            return None
        common = np.flatnonzero(shares.diagonal() > MOST_DENSITY)
        source = inputs
    else:
        common, source = np.flatnonzero(~inputs.split.is_sparse), inputs.split.dense
    is_dense = np.isin(np.arange(width), common)
    both = is_dense[pairs].all(0)
    is_sparse = ~np.r_[is_dense, both]
    own = torch.from_numpy(common if inputs.split is None else np.arange(len(common))).to(device)
    first, second = torch.from_numpy(common.searchsorted(pairs[:, both])).to(device)

    def dense(rows: np.ndarray) -> Tensor:
        columns = source.fetch(rows).to(accurate_dtype(device)).T.index_select(0, own)
        return torch.cat([columns, columns.index_select(0, first) * columns.index_select(0, second)]).T

    def sparse(rows: np.ndarray) -> scipy.sparse.csc_array:
        x = _nonzeros(inputs, rows)
        return scipy.sparse.hstack([x.tocsc()[:, ~is_dense], _multiply(x, pairs[:, ~both])], format="csc")

    names = [step.names[j] for j in np.flatnonzero(~is_sparse)]
    return Split(is_sparse, sparse, Source(dense, (len(names),), names))


def _finite_nonzeros(source: Source, n_rows: int) -> scipy.sparse.csr_array:
    x = _nonzeros(source, np.arange(n_rows))
    if len(bad := x.indices[~np.isfinite(x.data)]):
        raise DataError(f"Column {source.names[bad.min()]!r} has missing or infinite values. Mend or drop those rows.")
    return x


def _nonzeros(source: Source, rows: np.ndarray) -> scipy.sparse.csr_array:
    """Some rows of all of a source's columns, without their zeros."""
    split = source.split
    dense = source if split is None else split.dense
    blocks = row_blocks(slice(0, len(rows)), dense.shape[0], _HOST) or [slice(0, 0)]
    pieces = [scipy.sparse.csr_array(dense.fetch(rows[block]).cpu().double().numpy()) for block in blocks]
    x = scipy.sparse.vstack(pieces, format="csr")
    if split is None:
        return x
    x = scipy.sparse.hstack([x, split.sparse(rows)], format="csc")
    return x[:, split.is_sparse.argsort(kind="stable").argsort()].tocsr()


def _multiply(x: scipy.sparse.csr_array, pairs: np.ndarray) -> scipy.sparse.csc_array:
    """The products of these `pairs` `(2, m)` of columns. Each reads only the rows in which its rarer column is set."""
    by_column = x.tocsc()
    counts = np.diff(by_column.indptr)
    rarer, other = np.where(counts[pairs[0]] <= counts[pairs[1]], pairs, pairs[::-1])
    order = rarer.argsort(kind="stable")
    columns, starts = np.unique(rarer[order], return_index=True)
    pieces = [scipy.sparse.csc_array((x.shape[0], 0))]
    for column, partners in zip(columns, np.split(other[order], starts[1:]), strict=False):
        own = slice(by_column.indptr[column], by_column.indptr[column + 1])
        rows, values = by_column.indices[own], by_column.data[own]
        met = x[rows][:, partners].tocsc()
        entries = met.data * values[met.indices], rows[met.indices], met.indptr
        pieces.append(scipy.sparse.csc_array(entries, (x.shape[0], len(partners))))
    return scipy.sparse.hstack(pieces, format="csc")[:, order.argsort()]
