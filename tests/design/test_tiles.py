"""The compiled products of a dense block, compared with plain sums."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest
import torch

from torchcal.data.regressors.dense_loading import load_dense_rows
from torchcal.data.regressors.row_readers import array_reader
from torchcal.design.dense import DenseBlock, TiledBlock
from torchcal.runtime import threads


@pytest.mark.usefixtures("three_threads")
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(("rows", "width", "count"), [(1, 1, 1), (15, 5, 7), (513, 13, 2), (6_300, 24, 6)])
def test_each_product_is_the_plain_sum(rows, width, count, dtype):
    rng = np.random.default_rng(rows)

    def random_normal(*shape):
        return torch.from_numpy(rng.normal(size=shape)).to(dtype)

    # The block is surrounded by NaN, which reveals any read outside the block.
    matrix, columns = torch.full((2 * width, rows + 40), torch.nan, dtype=dtype), 2 * rng.permutation(width)
    matrix[columns, 3 : 3 + rows] = x = random_normal(width, rows)
    slopes, weights = random_normal(count, width) * (random_normal(width) > -0.5), random_normal(2, count, rows)
    weights[0] *= random_normal(rows) > 0  # Gram matrices skip the rows with zero weight.
    slots, groups = torch.from_numpy(rng.integers(width, size=(2, 7))), torch.from_numpy(rng.integers(3, size=rows))
    members = (groups == torch.arange(4).unsqueeze(1)).to(dtype)
    for block in (TiledBlock(matrix[:, 1:], columns, slice(2, 2 + rows)), DenseBlock(x)):
        twice = block.grams(weights, slots).double()
        block.add_grams(twice, weights, slots)
        block.add_group_grams(
            by_group := torch.zeros(4, count, width, width).double(), weights[0].abs().double(), groups
        )
        pairs = [
            (block.dense(), x),
            (block.predict(slopes), slopes @ x),
            (block.moments(weights[0]), weights[0] @ x.T),
            (block.grams(weights), torch.einsum("bqn,in,jn->bqij", weights, x, x)),
            (twice.to(dtype) / 2, torch.einsum("bqn,bin,bjn->bqij", weights, x[slots], x[slots])),
            (
                by_group.to(dtype),
                torch.einsum("gn,qn,in,jn->gqij", members, weights[0].abs(), x, x),
            ),
        ]
        for found, expected in pairs:
            torch.testing.assert_close(found, expected, rtol=0, atol=30 * rows * torch.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="The instruction set is that of x86-64.")
def test_the_products_are_right_with_the_narrowest_vector_registers(tmp_path):
    # The tiles' shape and the way that their lanes are summed depend on the width of the registers.
    environment = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "+sse2", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "pytest", f"{__file__}::test_each_product_is_the_plain_sum", "-k", "513"]
    result = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=False)
    assert "2 passed" in result.stdout, result.stdout


def test_a_long_float32_sum_of_equal_terms_stays_accurate():
    weights = torch.linspace(0.1, 0.9, 6).unsqueeze(1).repeat(1, 40_000)
    sums = TiledBlock(torch.ones(1, 40_000)).moments(weights)[:, 0]
    torch.testing.assert_close(sums, 40_000 * weights[:, 0], rtol=3e-6, atol=0)


def test_a_vector_of_the_wrong_length_is_rejected():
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
@pytest.mark.parametrize("min_values", [1, np.inf], ids=["compiled", "portable"])
@pytest.mark.usefixtures("three_threads")
def test_dense_rows_are_loaded_in_arm_order_with_their_sums_and_extremes(stored, min_values, monkeypatch):
    monkeypatch.setattr("torchcal.runtime.compiling._MIN_VALUES_TO_COMPILE", min_values)
    monkeypatch.setattr("torchcal.design.blocks._CPU_BLOCK_ENTRIES", 30_000)
    rng = np.random.default_rng(0)
    values, baseline, weight = (torch.from_numpy(rng.normal(size=shape)) for shape in ((1_000, 19), 19, 900))
    first, second = np.split(rng.permutation(1_000)[:900], [3])
    order, given = np.r_[np.sort(first), np.sort(second)], values.clone()
    x, matrix = (values[order] - baseline).T, torch.zeros(20, 900, dtype=torch.float64) if stored else None
    moments, extremes = load_dense_rows(
        array_reader(given, given.device), order, [0, 3, 3, 900], weight, baseline, matrix
    )
    torch.testing.assert_close(moments, torch.stack([x @ weight, x.square() @ weight]))
    for arm, arm_values in (0, x[:, :3]), (2, x[:, 3:]):
        assert torch.equal(extremes[:, arm], torch.stack([-arm_values.amin(1), arm_values.amax(1)]))
    assert extremes[:, 1].isneginf().all() and torch.equal(given, values)
    assert matrix is None or torch.equal(matrix[1:], x)
