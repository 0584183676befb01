"""Cases that work on a CPU, and that a GPU rejects or gets wrong unless the code allows for it."""

import functools

import numpy as np
import pytest
import scipy.sparse
import simulated_device
import torch
from simulated_device import simulated
from support import covariates, large_sample, simulate

import torchcal as tc
from torchcal.design.entries import CSCMatrix
from torchcal.runtime.reductions import group_totals, padded, product_in_blocks

DATA = simulate(n=120, p=2)
X = torch.tensor(covariates(DATA))
CALL = {"outcome": DATA.y, "treatment": DATA.t, "penalty": 0.3, "search": False}


def assert_float32_matches_float64(arguments, open_device):
    expected = tc.fit_effects(**arguments).ate().tidy().iloc[0]
    with open_device() as device:
        found = tc.fit_effects(**arguments, dtype=torch.float32, device=device).ate().tidy().iloc[0]
    assert (found - expected)[["estimate", "std_error"]].abs().max() < 0.05 * expected["std_error"]


@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.parametrize(("kind", "n"), [("sparse", 100_000), ("dense", 1_000_000)])
@pytest.mark.slow
def test_a_large_float32_fit_matches_float64(kind, n, float64):
    assert_float32_matches_float64(large_sample(kind, n), functools.partial(simulated, float64=float64))


@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.slow
def test_cross_validation_does_not_stall_if_every_product_adds_one_term_at_a_time(float64, monkeypatch):
    for name, value in {"PRODUCT_TILE": 1, "MAX_EXACT_TERMS": 40, "MAX_DRIFTING_RESULTS": 1 << 30}.items():
        monkeypatch.setattr(simulated_device, name, value)
    arguments = large_sample("dense", 100_000) | {"search": False}
    expected = tc.fit_effects(**arguments).penalties()["penalty"]
    with simulated(float64=float64) as device:
        found = tc.fit_effects(**arguments, dtype=torch.float32, device=device).penalties()["penalty"]
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("kind", ["sparse", "dense"])
def test_a_float32_fit_of_two_million_rows_matches_float64_on_a_real_device(kind, on_device):
    assert_float32_matches_float64(large_sample(kind, 2_000_000), on_device)


def sparse_column_sum(terms):
    starts, rows = torch.tensor([0, 0, len(terms)]).to(terms.device), torch.arange(len(terms), device=terms.device)
    entries = CSCMatrix(starts, rows, terms, len(terms)).submatrix(slice(0, len(terms)), np.arange(2))
    return entries.moments(torch.ones_like(terms)[None])[0, 1]


@pytest.mark.parametrize(
    "total",
    [
        lambda terms: product_in_blocks(terms[None], torch.ones_like(terms)[:, None]),
        lambda terms: group_totals(terms, torch.ones_like(terms).long(), 2)[1],
        sparse_column_sum,
    ],
    ids=["dense", "groups", "sparse"],
)
@pytest.mark.parametrize("n", [5_000, 2_000_003])
def test_the_error_of_a_float32_sum_does_not_grow_with_the_rows(total, n):
    with simulated(float64=False) as device:
        assert float(total(torch.full((n,), 0.1, device=device))) == pytest.approx(0.1 * n, rel=1e-6)


@pytest.mark.parametrize("block_entries", [1 << 12, 1 << 24])
def test_sparse_products_on_a_device_equal_dense_ones(block_entries, monkeypatch):
    monkeypatch.setattr("torchcal.design.blocks._ACCELERATOR_BLOCK_ENTRIES", block_entries)
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(3_000, 7)) * (rng.random((3_000, 7)) < [0, 0.9, 0.01, 0, 0.5, 1, 0])
    matrix, rows, columns = scipy.sparse.csc_array(dense), slice(17, 2_900), np.array([0, 1, 2, 3, 5, 6])
    weights, slopes, expected = rng.normal(size=(3, 2_883)), rng.normal(size=(3, 6)), dense[rows][:, columns]
    with simulated() as device:
        parts = (matrix.indptr.astype(np.int64), matrix.indices, matrix.data, weights, slopes)
        *stored, device_weights, device_slopes = (torch.from_numpy(part).to(device) for part in parts)
        entries = CSCMatrix(*stored, 3_000).submatrix(rows, columns)
        np.testing.assert_allclose(entries.moments(device_weights).cpu(), weights @ expected, atol=1e-10)
        predictors = entries.predict(device_slopes, device_slopes[:, 0]).cpu()
        np.testing.assert_allclose(predictors, slopes @ expected.T - slopes[:, :1], atol=1e-10)


def test_padded_equals_torchs_pad():
    x = torch.arange(6.0).view(2, 3)
    assert torch.equal(padded(x, before=1, after=2, value=7), torch.nn.functional.pad(x, (1, 2), value=7))
    assert torch.equal(padded(x, before=1, dim=0), torch.nn.functional.pad(x, (0, 0, 1, 0)))


def test_device_0_is_the_first_accelerator():
    with simulated() as device:
        assert tc.fit_effects(**CALL, covariates=X, device=0).ate().estimate.device == device


def test_a_data_loader_works_under_a_default_device():
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(X), batch_size=50)
    fit = functools.partial(tc.fit_effects, **CALL, features=torch.nn.Identity(), feature_inputs=loader)
    expected = fit().ate().tidy()
    with simulated() as device, device:
        np.testing.assert_allclose(fit().ate().tidy(), expected)


@pytest.mark.parametrize(
    "features",
    [tc.nn.LinearSpline(2).fit(X), tc.nn.Learned(torch.nn.Linear(2, 2).double(), folds=2, epochs=1)],
    ids=["fixed", "learned"],
)
def test_a_float64_map_runs_on_a_device_without_float64(features):
    expected = tc.fit_effects(**CALL, covariates=X, features=features).ate().tidy()
    with simulated(float64=False) as device:
        found = tc.fit_effects(**CALL, covariates=X, features=features, device=device).ate().tidy()
    np.testing.assert_allclose(found, expected, atol=1e-2)
    module = getattr(features, "module", features)
    assert torch.float32 not in {tensor.dtype for tensor in (*module.parameters(), *module.buffers())}


class FrozenRecurrent(torch.nn.Module):
    def __init__(self, dropout):
        super().__init__()
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            self.adapter = torch.nn.Linear(1, 3)
            self.rnn = torch.nn.RNN(3, 3, 2, batch_first=True, dropout=dropout).requires_grad_(False)

    def forward(self, x):
        return self.rnn(self.adapter(x))[0][:, -1]


def test_a_frozen_recurrent_layer_is_trained_through_without_its_dropout():
    def fit(module, device):
        features = tc.nn.Learned(module, folds=2, epochs=1)
        return tc.fit_effects(**CALL, covariates=X[:, :, None], features=features, device=device).ate().tidy()

    expected, module = fit(FrozenRecurrent(0.0), "cpu"), FrozenRecurrent(0.5)
    with simulated() as device:
        np.testing.assert_allclose(fit(module, device), expected, atol=1e-4)
    assert module.rnn.dropout == 0.5
