"""The compiled products of a dense block, against plain sums."""

import numpy as np
import pytest
import torch
from support import every_loop_on_threads

from torchcal.data.regressors.intake import take_in
from torchcal.design.dense import DenseBlock, TiledBlock
from torchcal.runtime import threads


@pytest.fixture
def three_threads(monkeypatch):
    yield from every_loop_on_threads(3, monkeypatch)


@pytest.mark.usefixtures("three_threads")
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(("rows", "width", "count"), [(1, 1, 1), (15, 5, 7), (513, 13, 2), (3_100, 24, 6)])
def test_each_product_is_the_plain_sum(rows, width, count, dtype):
    rng = np.random.default_rng(rows)

    def drawn(*shape):
        return torch.from_numpy(rng.normal(size=shape)).to(dtype)

    # NaN all round the block shows any read outside it.
    matrix, columns = torch.full((2 * width, rows + 40), torch.nan, dtype=dtype), 2 * rng.permutation(width)
    matrix[columns, 3 : 3 + rows] = x = drawn(width, rows)
    slopes, weights = drawn(count, width) * (drawn(width) > -0.5), drawn(2, count, rows)
    slots, groups = torch.from_numpy(rng.integers(width, size=(2, 7))), torch.from_numpy(rng.integers(3, size=rows))
    members = (groups == torch.arange(4).unsqueeze(1)).to(dtype)
    for block in (TiledBlock(matrix[:, 1:], columns, slice(2, 2 + rows)), DenseBlock(x)):
        twice = block.grams(weights, slots).double()
        block.add_grams(twice, weights, slots)
        pairs = [
            (block.dense(), x),
            (block.predict(slopes), slopes @ x),
            (block.moments(weights[0]), weights[0] @ x.T),
            (block.grams(weights), torch.einsum("bqn,in,jn->bqij", weights, x, x)),
            (twice.to(dtype) / 2, torch.einsum("bqn,bin,bjn->bqij", weights, x[slots], x[slots])),
            (
                block.group_grams(weights[0].abs(), groups, 4),
                torch.einsum("gn,qn,in,jn->gqij", members, weights[0].abs(), x, x),
            ),
        ]
        for found, expected in pairs:
            torch.testing.assert_close(found, expected, rtol=0, atol=30 * rows * torch.finfo(dtype).eps)


def test_a_long_float32_sum_of_equal_terms_keeps_its_digits():
    weights = torch.linspace(0.1, 0.9, 6).unsqueeze(1).repeat(1, 40_000)
    sums = TiledBlock(torch.ones(1, 40_000)).moments(weights)[:, 0]
    torch.testing.assert_close(sums, 40_000 * weights[:, 0], rtol=3e-6, atol=0)


def test_a_vector_of_the_wrong_length_is_refused():
    with pytest.raises(ValueError, match="needs 5 numbers"):
        TiledBlock(torch.ones(2, 5)).moments(torch.ones(1, 4))


@pytest.mark.usefixtures("three_threads")
@pytest.mark.parametrize("shared", [True, False])
def test_each_task_runs_once_and_an_error_reaches_the_caller(shared, monkeypatch):
    if not shared:
        monkeypatch.setattr(threads, "_parallel_for", lambda: None)
    runs = np.zeros(10)

    def kernel(first, last, failing):
        runs[first:last] += 1
        if first <= failing < last:
            raise MemoryError

    threads.in_parallel(kernel, 10, 1, -1)
    assert (runs == 1).all()
    with pytest.raises(MemoryError):
        threads.in_parallel(kernel, 10, 1, 9)


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize("by_column", [True, False])
@pytest.mark.usefixtures("three_threads")
def test_rows_are_taken_in_with_their_sums(stored, by_column):
    rng = np.random.default_rng(0)
    values, pivot, weight = (torch.from_numpy(rng.normal(size=shape)) for shape in ((600, 19), 19, 600))
    x, matrix = (values - pivot).T, torch.zeros(20, 610, dtype=torch.float64) if stored else None
    summary = take_in(values.T.contiguous().T if by_column else values, pivot, weight, matrix, 4)
    torch.testing.assert_close(summary, torch.stack([x @ weight, x.square() @ weight, -x.amin(1), x.amax(1)]))
    assert matrix is None or torch.equal(matrix, torch.nn.functional.pad(x, (4, 6, 1, 0)))
