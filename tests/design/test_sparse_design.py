"""Sparse and joined designs, compared with plain matrix algebra on the same values."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import torch

from torchcal.data.regressors.row_readers import array_reader, as_array
from torchcal.data.regressors.standardized import standardize
from torchcal.design.base import sum_grams
from torchcal.design.joined import JoinedDesign
from torchcal.design.sparse import SparseDesign
from torchcal.inference.cluster_series import cluster_series
from torchcal.runtime.sums import RowSums

N, BOUNDS, CPU = 700, [0, 300, 300, 700], torch.device("cpu")
WEIGHT = np.random.default_rng(0).uniform(0.5, 2, N)


def random_matrix(width, n_dense, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(1, 2, (N, width)) * (rng.random((N, width)) < 0.06)
    x[:, rng.choice(width, n_dense, replace=False)] = rng.normal(50, 1, (N, n_dense))
    x[:, 1] = 0
    return x


def regressors(x, form, dtype=torch.float64):
    row_reader = array_reader(as_array(form(x), "x"), CPU)
    return standardize(row_reader, np.arange(N), BOUNDS, torch.tensor(WEIGHT), dtype, RowSums())


@pytest.fixture(params=["compiled", "portable"], autouse=True)
def compiled_or_portable(request, monkeypatch):
    monkeypatch.setattr("torchcal.data.regressors.nonzeros.MIN_SPARSE_ENTRIES", 0)
    monkeypatch.setattr("torchcal.design.blocks._CPU_BLOCK_ENTRIES", 1)
    if request.param == "portable":
        monkeypatch.setattr("torchcal.design.entries.is_compiled_for", lambda device: False)


@pytest.fixture(params=["sparse", "mixed", "dense and dense", "mixed and dense", "sparse and sparse"])
def design_and_matrix(request):
    """A design, and the matrix that it represents."""
    kinds = {
        "sparse": (40, 0, scipy.sparse.csr_array),
        "mixed": (40, 3, scipy.sparse.csr_array),
        "dense": (3, 2, np.array),
    }
    joined, matrices = None, []
    for seed, kind in enumerate(request.param.split(" and ")):
        matrices.append(random_matrix(*kinds[kind][:2], seed))
        added = regressors(matrices[-1], kinds[kind][2])[0]
        assert isinstance(added.design, SparseDesign) == (kind == "sparse")
        assert isinstance(added.design, JoinedDesign) == (kind == "mixed")
        joined = added if joined is None else joined.join(added)
    x = np.hstack(matrices)
    x = x - np.average(x, 0, WEIGHT)
    scale = np.sqrt(np.average(x**2, 0, WEIGHT))
    return joined.design, torch.tensor(np.column_stack([np.ones(N), x / np.where(scale > 0, scale, 1)]).T)


def assert_close(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("rows", "share"), [(slice(0, N), None), (slice(33, 650), 0.8), (slice(33, 650), 0.1), (slice(5, 5), 0.8)]
)
def test_every_product_of_a_block_matches_matrix_algebra(design_and_matrix, rows, share):
    (design, z), rng = design_and_matrix, np.random.default_rng(1)
    columns = None if share is None else rng.permutation(design.width)[: 2 + int(share * (design.width - 2))]
    block, z = design.block(rows, columns), (z if columns is None else z[columns])[:, rows]
    slopes, weights = torch.tensor(rng.normal(size=(3, len(z)))), torch.tensor(rng.normal(size=(2, 3, z.shape[1])))
    assert_close(block.dense(), z)
    matrix, shift = design.to_shifted_sparse(rows, np.arange(design.width) if columns is None else columns)
    assert_close(torch.tensor(matrix.toarray() - shift).T, z)
    assert_close(block.predict(slopes), slopes @ z)
    assert_close(block.moments(weights[0]), weights[0] @ z.T)
    grams = torch.einsum("bqn,jn,kn->bqjk", weights, z, z)
    assert_close(block.grams(weights), grams)
    twice = grams.contiguous().clone()
    block.add_grams(twice, weights)
    assert_close(twice, 2 * grams)
    slots = torch.tensor(np.array([rng.permutation(len(z))[: 1 + len(z) // 2] for _ in range(2)]))
    assert_close(
        block.grams(weights, slots), torch.stack([grams[b][:, chosen][:, :, chosen] for b, chosen in enumerate(slots)])
    )
    groups = torch.tensor(rng.integers(0, 3, z.shape[1]))
    by_group = [torch.einsum("qn,jn,kn->qjk", weights[0].abs() * (groups == g), z, z) for g in range(3)]
    block.add_group_grams(twice := torch.stack(by_group), weights[0].abs(), groups)
    assert_close(twice, 2 * torch.stack(by_group))
    roots = torch.tensor(rng.normal(size=(2, 4, len(z))))
    assert_close(block.squared_norms(roots), (roots @ z).square().sum(1))
    single = block.moments(weights[0].float()), block.predict(slopes.float()), block.grams(weights.float())
    assert {product.dtype for product in single} == {torch.float32}
    torch.testing.assert_close(single[2].double(), grams, rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize(
    "rows", [slice(3, 600, 7), slice(None), torch.tensor([9, 2, 699, 2, 0]), torch.zeros(0).long()]
)
def test_any_selection_of_rows_can_be_read(design_and_matrix, rows):
    design, z = design_and_matrix
    assert_close(design.read(rows), z[:, rows])
    assert_close(design.read(rows, np.array([4, 0, 3])), z[[4, 0, 3]][:, rows])


def test_grams_summed_over_row_ranges_match_the_full_gram(design_and_matrix):
    (design, z), weights = design_and_matrix, torch.tensor(np.random.default_rng(1).normal(size=(1, 2, N)))
    columns, total = np.arange(design.width), torch.zeros(1, 2, design.width, design.width, dtype=torch.float64)
    spans = [slice(start, start + 100) for start in range(0, N, 100)]
    sum_grams(total, [(design.block(span, columns), weights[:, :, span]) for span in spans], None)
    assert_close(total, torch.einsum("bqn,jn,kn->bqjk", weights, z, z))


@pytest.mark.parametrize("share", [0, 2], ids=["dense", "from nonzeros"])
def test_the_cluster_series_matches_powers_of_the_hat_matrix(design_and_matrix, share, monkeypatch):
    monkeypatch.setattr("torchcal.design.sparse._MAX_SPARSE_DENSITY", share)
    (design, z), rng, span = design_and_matrix, np.random.default_rng(1), slice(300, 500)
    columns, clusters = np.arange(0, design.width, 2), torch.tensor(rng.geometric(0.05, 200))
    roots = torch.tensor(rng.normal(size=(2, 3, len(columns)))) / (4 * len(columns) ** 0.5)
    vectors = torch.tensor(rng.random((3, 200, 2)))
    found = cluster_series(design, span, columns, roots, clusters, vectors)
    for output, whitened in enumerate(roots @ z[columns][:, span]):
        residual, weight, variance = vectors[:, :, output]
        hat = variance[:, None] * (whitened.T @ whitened) * weight * (clusters[:, None] == clusters)
        terms = torch.stack([hat.matrix_power(k) @ residual for k in range(11)])
        assert_close(found[:, :, output], torch.stack([terms[:10].sum(0), terms[10]]))


def test_two_threads_give_the_same_products_as_one(monkeypatch):
    monkeypatch.setattr("torchcal.runtime.threads._MIN_PARALLEL_WORK", 0)
    design, before = regressors(random_matrix(40, 0), scipy.sparse.csr_array)[0].design, torch.get_num_threads()
    block, weights = design.block(slice(0, N)), torch.tensor(np.random.default_rng(1).normal(size=(1, 7, N)))
    found = []
    for threads in (1, 2):
        torch.set_num_threads(threads)
        found.append((block.moments(weights[0]), block.grams(weights)))
    torch.set_num_threads(before)
    assert_close(*found)


def test_a_pickled_design_keeps_its_layout(design_and_matrix):
    design, z = design_and_matrix
    copy = pickle.loads(pickle.dumps(design))
    assert type(copy) is type(design) and copy.entries_per_row() == design.entries_per_row()
    assert_close(copy.to_dense(), z)


def test_the_scaling_and_the_ranges_by_arm_match_the_dense_matrix():
    x = random_matrix(40, 3)
    x[:300, 5], x[300:, 5] = 0, 0
    x[:200, 5] = -3
    (sparse, ranges), (dense, expected) = regressors(x, scipy.sparse.csr_array), regressors(x, np.array)
    np.testing.assert_allclose(sparse.scaling.center, dense.scaling.center, atol=1e-12)
    np.testing.assert_allclose(sparse.scaling.scale, dense.scaling.scale, atol=1e-12)
    # The ranges are known only up to a constant for each column.
    np.testing.assert_allclose(ranges - ranges[0, 0], expected - expected[0, 0], atol=1e-12)


@pytest.mark.parametrize("rows", [slice(0, N), slice(300, 650), slice(300, 300)])
def test_the_second_moments_are_the_weighted_sums_of_squares(design_and_matrix, rows):
    design, matrix = design_and_matrix
    weights = torch.tensor(np.stack([WEIGHT, WEIGHT**2]))[:, rows]
    assert_close(design.second_moments(weights, rows), weights @ matrix.T[rows].square())
