"""How the work is shared among threads."""

import sys

import numpy as np
import pytest
import scipy.sparse
import torch
from support import every_loop_on_threads

import torchcal as tc
from torchcal.runtime import threads

# The number of multiplications that take about a third of a millisecond.
LONG_PASS_WORK = 5e6
# These kernels loop over the folds' small problems, and not over the rows.
COEFFICIENT_KERNELS = {
    "descent.coordinate_descent",
    "kernels.secant_update",
    "kernels.gram_products",
    "kernels.copy_submatrices",
}


def fit_arguments(kind, n):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 40)) if kind == "dense" else scipy.sparse.csr_array(rng.random((n, 200)) < 0.1)
    risk = x[:, :4] @ np.full(4, 0.5)
    arms = 3 if kind == "dense" else 2
    arm = (risk[:, None] * [0, 1, -1][:arms] + rng.gumbel(size=(n, arms))).argmax(1)
    outcome = risk + rng.logistic(size=n)
    return {"covariates": x, "treatment": arm, "outcome": outcome if kind == "dense" else outcome > 0}


@pytest.fixture
def sixteen_threads(monkeypatch):
    yield from every_loop_on_threads(16, monkeypatch)


@pytest.mark.parametrize(
    ("kind", "loops"),
    [
        (
            "dense",
            {
                "dense_loading._add_columns",
                "tiles.predict",
                "tiles.moments",
                "tiles.grams",
                "cumulants._weighted_derivatives_loop",
            },
        ),
        (
            "sparse",
            {
                "sparse_kernels.predict",
                "sparse_kernels.moments",
                "sparse_kernels.to_csr",
                "sparse_kernels.grams",
                "cumulants._weighted_derivatives_loop",
            },
        ),
    ],
)
@pytest.mark.slow
def test_each_long_pass_has_a_piece_for_each_of_sixteen_threads(kind, loops, monkeypatch):
    passes = []

    def counted(kernel, count, work, *arguments):
        # The dense and sparse kernels have the same names, so the module is needed to distinguish them.
        passes.append((f"{kernel.__module__.split('.')[-1]}.{kernel.__name__}", count, work))
        kernel(0, count, *arguments)

    for module in [module for name, module in sys.modules.items() if name.startswith("torchcal.")]:
        if hasattr(module, "in_parallel"):
            monkeypatch.setattr(module, "in_parallel", counted)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 16)
    tc.fit_effects(**fit_arguments(kind, 100_000), penalty=tc.CrossValidation(n_lambdas=3, min_ratio=0.02))
    long = [(name, count) for name, count, work in passes if work > LONG_PASS_WORK and name not in COEFFICIENT_KERNELS]
    assert {name for name, _ in long} >= loops
    assert not {(name, count) for name, count in long if count < 16}


@pytest.mark.usefixtures("sixteen_threads")
def test_sixteen_tasks_are_split_into_sixteen_pieces():
    pieces = []

    def record(first, last):
        if first < last:
            pieces.append((first, last))

    threads.in_parallel(record, 16, LONG_PASS_WORK)
    assert sorted(pieces) == [(task, task + 1) for task in range(16)]


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_results_depend_neither_on_the_threads_nor_on_the_compiled_loops(kind, monkeypatch):
    def ate_table():
        return tc.fit_effects(**fit_arguments(kind, 5_000), penalty=tc.CrossValidation(n_lambdas=6)).ate().tidy()

    monkeypatch.setattr("torchcal.runtime.compiling._MIN_VALUES_TO_COMPILE", np.inf)
    expected = ate_table()
    monkeypatch.setattr("torchcal.runtime.compiling._MIN_VALUES_TO_COMPILE", 1)
    np.testing.assert_allclose(one := ate_table(), expected, rtol=1e-5, atol=1e-7)
    for _ in every_loop_on_threads(3, monkeypatch):
        several = ate_table()
    np.testing.assert_allclose(several, one, rtol=1e-5, atol=1e-7)
