"""Complete analyses of sparse input, compared with the same numbers passed as a dense matrix."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from simulated_device import simulated
from support import assert_same

import torchcal as tc

N, P = 900, 24
SHORT_CV = tc.CrossValidation(folds=3, n_lambdas=4, min_ratio=0.2)
pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning", "ignore:Sparse")


@pytest.fixture(autouse=True)
def keep_small_matrices_sparse(monkeypatch):
    monkeypatch.setattr("torchcal.data.regressors.nonzeros.MIN_SPARSE_ENTRIES", 0)
    monkeypatch.setattr("torchcal.data.formula.formula._MIN_SPARSE_ENTRIES", 0)


def simulate_sparse(seed=0, n=N):
    """Return a covariate matrix, and a frame with the instrument, treatment, outcome, sample weights and clusters.

    The matrix has 0/1 codes, counts, signed values, an all-zero column, and a dense column with an offset.
    """
    rng = np.random.default_rng(seed)
    x = (rng.random((n, P)) < rng.uniform(0.03, 0.25, P)) * 1.0
    x[:, 4:8] *= rng.integers(1, 5, (n, 4))
    x[:, 8:10] = np.where(x[:, 8:10], rng.normal(0, 100, (n, 2)), 0)
    x[:, 10], x[:, 3] = 0, rng.normal(1000, 1, n)
    x[:20, :3], x[:20, 4:] = 0, 0
    signal = x[:, 0] - x[:, 1] + 0.5 * (x[:, 3] - 1000) + 0.2 * x[:, 4]
    z = (0.5 * signal > rng.logistic(size=n)) * 1
    t = (signal + 3 * z - 1.5 > rng.logistic(size=n)) * 1
    y = t + signal + 3 * x[:, 0] * (x[:, 3] > 1000) + rng.normal(size=n)
    weight = rng.uniform(0.3, 3, n) * (rng.random(n) > 0.03)
    return x, pd.DataFrame({"z": z, "t": t, "y": y, "w": weight, "g": rng.integers(0, n // 4, n)})


def sparse_frame(x):
    return pd.DataFrame(x).add_prefix("x").astype(pd.SparseDtype(float, 0))


def noncanonical_coo(x):
    """Return a COO matrix that stores each entry as two halves, and some explicit zeros, in random order."""
    rows, columns = (x != 0).nonzero()
    rows, columns = np.r_[rows, rows, np.arange(50)], np.r_[columns, columns, np.full(50, 10)]
    order = np.random.default_rng(0).permutation(len(rows))
    return scipy.sparse.coo_matrix((x[rows, columns][order] / 2, (rows[order], columns[order])), x.shape)


def uncoalesced(x):
    entries = noncanonical_coo(x)
    return torch.sparse_coo_tensor(np.stack([entries.row, entries.col]), entries.data, x.shape, check_invariants=True)


FORMS = [
    scipy.sparse.csr_array,
    sparse_frame,
    noncanonical_coo,
    uncoalesced,
    scipy.sparse.csc_matrix,
    lambda x: torch.tensor(x).to_sparse_csr(),
    scipy.sparse.dok_array,
]


def is_sparse(fit):
    design = fit._study.full_sample.regressors.design
    return design.entries_per_row() < design.width / 2


def effects(data, **options):
    return tc.fit_effects(outcome=data.y, treatment=data.t, **options)


def effects_with_fitted_propensity(data, **options):
    return effects(data, propensity=tc.fit_propensity(treatment=data.t, **options), **options)


# Each entry has a function that fits the analysis, and a function that reads the fit's estimates.
ANALYSES = {
    "effects": (effects, lambda fit: [fit.ate(), fit.att()]),
    "three arms": (
        lambda data, **options: tc.fit_effects(outcome=data.y > 1, treatment=data.t + data.z, **options),
        lambda fit: [fit.means()],
    ),
    "likelihood": (
        lambda data, **options: effects(data.assign(t=data.t + data.z), method="likelihood-grouped", **options),
        lambda fit: [fit.ate()],
    ),
    "search": (lambda data, **options: effects(data, search=True, **options), lambda fit: [fit.ate()]),
    "propensity": (effects_with_fitted_propensity, lambda fit: [fit.ate()]),
    "mean": (
        lambda data, **options: tc.fit_mean(outcome=data.y.where(data.t == 1), **options),
        lambda fit: [fit.mean()],
    ),
    "late": (
        lambda data, **options: tc.fit_late(outcome=data.y, treatment=data.t, instrument=data.z, **options),
        lambda fit: [fit.late()],
    ),
    "subgroups": (
        lambda data, **options: tc.fit_subgroups(outcome=data.y, treatment=data.t, by=data.g % 2, **options),
        lambda fit: [fit.differences()],
    ),
}


SEEDS = range(24)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_sparse_and_dense_input_agree(seed):
    (x, data), (analysis, read_estimates) = simulate_sparse(seed), list(ANALYSES.values())[seed % len(ANALYSES)]
    options = [{"sample_weights": data.w, "clusters": data.g}, {"sample_weights": data.w}, {}][seed // len(ANALYSES)]
    sparse, dense = (
        analysis(data, covariates=v, penalty=SHORT_CV, **options) for v in (FORMS[seed % len(FORMS)](x), x)
    )
    assert is_sparse(sparse.fits[0] if isinstance(sparse, tc.SubgroupFit) else sparse)
    for found, expected in zip(read_estimates(sparse), read_estimates(dense), strict=True):
        assert_same(found, expected, within=1e-3)


@pytest.mark.parametrize("form", [uncoalesced, FORMS[5], lambda x: torch.tensor(x).to_sparse(1)])
def test_the_modules_and_the_solvers_accept_a_sparse_tensor(form):
    x, data = simulate_sparse(n=300)
    x, y = (x - 1000 * (np.arange(P) == 3)).clip(-3, 3), torch.tensor(data.y.to_numpy())
    results = [
        [
            tc.optim.solve_path(tc.optim.Objective(tc.nn.GaussianLoss(), v, y), lambdas=[0.02], tolerance=1e-10).coef,
            tc.optim.QuantileProblem(tc.nn.CheckLoss(0.4), v, y).path([0.02]).coef,
            tc.nn.Interactions(9)(v),
        ]
        for v in (form(x), torch.tensor(x))
    ]
    assert results[0][0].count_nonzero() > 5
    torch.testing.assert_close(*results, atol=1e-5, rtol=0)


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, lambda x: torch.tensor(x[:, 0]).to_sparse()])
def test_a_sparse_vector_is_accepted_as_the_treatment(form):
    x, data = simulate_sparse()
    treatment = form(data[["t"]].to_numpy())
    options = {"outcome": data.y, "covariates": x[:, :2], "penalty": 0, "search": False}
    assert_same(tc.fit_effects(treatment=treatment, **options).ate(), tc.fit_effects(treatment=data.t, **options).ate())


def test_saving_and_diagnostics_of_a_sparse_fit_match_the_dense_fit(tmp_path):
    x, data = simulate_sparse()
    sparse, dense = (effects(data, covariates=v, penalty=0.02) for v in (scipy.sparse.csr_array(x), x))
    sparse.save(tmp_path / "fit")
    for fit in (tc.load(tmp_path / "fit"), pickle.loads(pickle.dumps(sparse))):
        assert is_sparse(fit)
        assert_same(fit.att(), dense.att())
        pd.testing.assert_frame_equal(fit.balance(among=1).tidy(), dense.balance(among=1).tidy(), atol=1e-5)
    assert len(dense.misfit())
    pd.testing.assert_frame_equal(sparse.misfit(), dense.misfit(), atol=1e-4)
    pd.testing.assert_frame_equal(sparse.sensitivity(1.5).ate(), dense.sensitivity(1.5).ate(), atol=1e-4)


@pytest.mark.parametrize("forms", list(itertools.product(FORMS[:2], repeat=2)))
def test_a_sparse_target_gives_the_same_estimate_and_range_warnings_as_a_dense_target(forms):
    (x, data), other = simulate_sparse(), simulate_sparse(1, n=300)[0]
    other[:90, 0], other[:30, 10], other[:6, 3] = 2, -1, 0
    sparse, dense = (
        effects(data, covariates=f(x), target=g(other), penalty=SHORT_CV) for f, g in (forms, [np.array] * 2)
    )
    assert is_sparse(sparse)
    assert_same(sparse.ate(), dense.ate())
    assert list(map(str, sparse.warnings)) == list(map(str, dense.warnings))
    assert all(text in repr(sparse) for text in ("30.0% have 'x0'", "10.0% have 'x10'", "'x3' outside"))


def frame_with_factors(seed=0):
    x, data = simulate_sparse(seed)
    rng = np.random.default_rng(seed)
    site, kind = rng.integers(0, 30, N), rng.integers(0, 4, N)
    return data.assign(age=x[:, 3] - 1000, site=pd.Categorical(site), code=x[:, 0], kind=np.array(list("abcd"))[kind])


def dense_only(monkeypatch):
    monkeypatch.setattr("torchcal.data.regressors.encoding.MIN_SPARSE_COLUMN_SHARE", 2)
    monkeypatch.setattr("torchcal.data.formula.formula._MAX_SPARSE_DENSITY", 0)
    monkeypatch.setattr("torchcal.data.regressors.sparse_maps._MAX_SPARSE_WORK_SHARE", 0)


@pytest.mark.parametrize(
    "options",
    [
        {"search": True},
        {"covariates": "bs(age, df=4) + site * kind + I(code > 0):kind"},
        {"features": tc.nn.Interactions(min_count=6)},
        {"features": torch.nn.Sequential(tc.nn.LinearSpline(2), tc.nn.Interactions(min_count=10))},
    ],
    ids=["factors", "formula", "products", "spline and products"],
)
def test_dummies_are_stored_sparse_automatically(options, monkeypatch):
    data = frame_with_factors()
    data["t"] |= (data["age"] > 0.7) & (data["g"] % 4 > 0)
    options = {"treatment": "t", "covariates": ["age", "site", "code", "kind"], "penalty": 0.13} | options
    sparse = tc.fit_propensity(data, **options)
    predicted = sparse.predict(data[:200])
    dense_only(monkeypatch)
    dense = tc.fit_propensity(data, **options)
    assert is_sparse(sparse) and not is_sparse(dense)
    pd.testing.assert_frame_equal(sparse.balance().tidy(), dense.balance().tidy(), atol=1e-5)
    pd.testing.assert_frame_equal(predicted, dense.predict(data[:200]), atol=1e-5)


@pytest.mark.parametrize(
    "features",
    [tc.nn.Interactions(0), tc.nn.Interactions(12), tc.nn.LinearSpline(9), tc.nn.LinearSpline(30, ["x8", 3, 4])],
    ids=repr,
)
def test_a_feature_map_gives_the_same_terms_for_sparse_input(features):
    x, data = simulate_sparse()
    options = {"treatment": data.t, "features": features, "penalty": 0.1, "search": False}
    sparse = tc.fit_propensity(covariates=scipy.sparse.csr_array(x), **options)
    terms = type(features)(
        *([features.knots, features.columns] if hasattr(features, "knots") else [features.min_count])
    )
    expanded = pd.DataFrame(terms(torch.tensor(x)).numpy(), columns=terms.names)
    dense = tc.fit_propensity(covariates=expanded, **options | {"features": None})
    pd.testing.assert_frame_equal(sparse.balance().tidy(), dense.balance().tidy(), atol=1e-5)
    pd.testing.assert_frame_equal(sparse.predict(scipy.sparse.csr_array(x)), dense.predict(expanded), atol=1e-5)


def test_a_fit_on_sparse_columns_predicts_for_a_sparse_matrix():
    x, data = simulate_sparse()
    fit = tc.fit_propensity(treatment=data.t, covariates=sparse_frame(x), penalty=0.05)
    pd.testing.assert_frame_equal(fit.predict(scipy.sparse.csr_array(x)), fit.predict(x))


def test_dense_dummies_have_sparse_products():
    x, data = simulate_sparse()
    fit = effects(data, covariates=x, features=tc.nn.Interactions(5), penalty=0.1)
    assert is_sparse(fit)
    assert_same(fit.ate(), effects(data, covariates=tc.nn.Interactions(5)(torch.tensor(x)), penalty=0.1).ate())


@pytest.mark.parametrize("missing", ["indicator", "drop"])
def test_missing_values_in_sparse_columns_are_handled_as_in_dense_columns(missing):
    x, data = simulate_sparse()
    x[::17, 4], x[::29, 3] = np.nan, np.nan
    frame = sparse_frame(x).assign(
        x0=pd.arrays.SparseArray(x[:, 0] > 0), x1=pd.arrays.SparseArray(x[:, 1], fill_value=1)
    )
    options = {"missing": missing, "sample_weights": data.w, "penalty": 0.02}
    fit = effects(data, covariates=frame, **options)
    assert is_sparse(fit)
    assert_same(fit.ate(), effects(data, covariates=scipy.sparse.csr_array(x), **options).ate())
    assert_same(fit.ate(), effects(data, covariates=frame.sparse.to_dense(), **options).ate())


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, sparse_frame, uncoalesced])
@pytest.mark.parametrize(("value", "message"), [(np.nan, "2 missing"), (np.inf, "2 infinite"), (1e200, "too large")])
def test_the_error_names_the_column_with_a_bad_entry(form, value, message):
    x, data = simulate_sparse()
    x[[40, 50], 12] = value
    with pytest.raises(tc.DataError, match=f"'x12' has .*{message}"):
        effects(data, covariates=form(x))


def test_a_nan_fill_value_and_missing_values_in_new_rows_are_rejected():
    x, data = simulate_sparse()
    matrix = scipy.sparse.csr_array(x)
    with pytest.raises(tc.DataError, match=r"fill value NaN.*fillna\(0\)"):
        effects(data, covariates=pd.DataFrame(np.where(x == 0, np.nan, x)).astype("Sparse[float]"))
    fit = tc.fit_propensity(treatment=data.t, covariates=matrix, penalty=0.1)
    x[3, 7] = np.nan
    with pytest.raises(tc.DataError, match="'x7' has missing"):
        fit.predict(scipy.sparse.csr_array(x))


def test_a_matrix_with_no_entries_adjusts_for_nothing():
    data = simulate_sparse()[1]
    fit = effects(data, covariates=scipy.sparse.csr_array((N, P)))
    assert float(fit.ate().estimate) == pytest.approx(data.y[data.t == 1].mean() - data.y[data.t == 0].mean())


def test_the_input_matrix_is_not_modified():
    x, data = simulate_sparse()
    entries = noncanonical_coo(x)
    order = entries.row.argsort(kind="stable")
    parts = entries.data[order], entries.col[order], np.r_[0, np.bincount(entries.row, minlength=N).cumsum()]
    matrix = scipy.sparse.csr_array(parts, x.shape, copy=True)
    effects(data, covariates=matrix, penalty=0.1)
    for now, before in zip((matrix.data, matrix.indices, matrix.indptr), parts, strict=True):
        np.testing.assert_array_equal(now, before)


@pytest.mark.slow
def test_a_matrix_too_large_to_store_dense_is_fitted_and_saved(tmp_path, monkeypatch):
    n, p = 6_000, 100_000
    x, data = simulate_sparse(n=n)
    rare = scipy.sparse.csr_array((np.ones(n), (np.arange(n), np.arange(n) % 100 * 1000)), (n, p))
    matrix = scipy.sparse.hstack([scipy.sparse.csr_array(x), rare])
    monkeypatch.setattr("torchcal.runtime.memory.available_memory", lambda device: 2 * 10**8)
    fit = effects(data, covariates=matrix, penalty=0.03, search=True)
    without_empty = np.hstack([x, rare[:, ::1000].toarray()])
    assert_same(fit.ate(), effects(data, covariates=without_empty, penalty=0.03, search=True).ate(), within=1e-3)
    fit.save(tmp_path / "fit")
    assert (tmp_path / "fit").stat().st_size < 0.02 * 8 * n * p


@pytest.mark.parametrize("float64", [True, False], ids=["like CUDA", "like MPS"])
@pytest.mark.slow
def test_a_sparse_fit_on_a_device_matches_the_cpu(float64, tmp_path):
    x, data = simulate_sparse(n=400)
    x[:, 3] -= 1000
    options = {"covariates": scipy.sparse.csr_array(x), "sample_weights": data.w, "clusters": data.g, "search": True}
    options["penalty"] = tc.CrossValidation(folds=2, n_lambdas=2, min_ratio=0.4)
    spline = options | {
        "treatment": data.t,
        "features": torch.nn.Sequential(tc.nn.LinearSpline(1), tc.nn.Interactions(9)),
    }

    def results_on(device):
        effects(data, **options, device=device).save(tmp_path / "fit")
        fit = tc.load(tmp_path / "fit", device=device)
        assert is_sparse(fit) and fit.ate().estimate.device == device
        predicted = tc.fit_propensity(**spline, device=device).predict(options["covariates"])
        return np.concatenate([np.ravel(table) for table in (fit.ate().tidy(), fit.balance(1).tidy()[:P], predicted)])

    expected = results_on(torch.device("cpu"))
    with simulated(tf32=True, deterministic=True, float64=float64) as device:
        found = results_on(device)
    within = 1e-5 if float64 else 2e-3
    np.testing.assert_allclose(found, expected, rtol=within, atol=within)
