"""One fit of each kind, and the numbers that its saved file must reproduce.

`python tests/saved_fits.py` writes the files that fixtures/ lacks for the installed torchcal's format version. An
existing file represents the files that users have saved, so it is never rewritten.
"""

import json
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.sparse
import torch
import torch.distributed as dist
from support import PANEL, TIMES, simulate_instrument, simulate_panel, simulate_times

import torchcal as tc

FIXTURES = Path(__file__).parent / "fixtures"
ROLES = {"outcome": "y", "treatment": "t"}
# The kinds of fit that have a file in fixtures/, by format version.
KINDS = {1: ["effects", "late", "mean", "propensity", "learned", "subgroups", "among", "learned-effects"]}
KINDS[2] = [*KINDS[1], "search", "search-propensity", "sparse", "lost", "target", "overlap"]
KINDS[3] = [*KINDS[2], "known-lost", "learned-search", "mean-target", "projection", "bounds", "mean-bounds"]
KINDS[3] += ["smooth", "learned-smooth", "backbone-predictions", "did", "survival"]
KINDS[4] = ["effects", "late", "overlap", "survival-search", "did", "survey-projection", "distributed"]
KINDS[4] += ["pairs", "cross-sections", "doubly-calibrated", "unequal-bounds", "rosenbaum-bounds"]


def messy_data(n=200):
    data = simulate_instrument(n=n, p=3).assign(
        site=list("abcd") * (n // 4), w=[1.0, 2.0] * (n // 2), g=np.arange(n) // 4
    )
    return data.assign(x2=data["x2"].where(data.index % 9 > 0)).set_axis([f"r{i}" for i in range(n)])


def sparse_fit(data, penalty):
    codes = scipy.sparse.csr_matrix(np.random.default_rng(0).random((len(data), 60)) < 0.02, dtype=np.float64)
    # Without the patch, a matrix this small would be made dense.
    with mock.patch("torchcal.data.regressors.nonzeros.MIN_SPARSE_ENTRIES", 0):
        return tc.fit_effects(outcome=data["y"], treatment=data["t"], covariates=codes, penalty=penalty)


def ridge_prediction_fit(data, **options):
    x = np.random.default_rng(1).normal(size=(len(data), 20))
    outcome = data["y"] + (x + 0.5 * x**2).sum(1)
    fit = tc.fit_effects(data.assign(y=outcome), **ROLES, feature_inputs=x, **options)
    assert "outcome curve" in fit.terms.names
    return fit


def distributed_fit(data):
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        call = ROLES | {"covariates": ["x0", "x1"], "penalty": 0.05, "process_group": dist.group.WORLD}
        return tc.fit_effects(data.assign(y=data["y"] > 1), **call)
    finally:
        dist.destroy_process_group()


def weekdays(texts):
    return [int(text[1:]) % 7 for text in texts]


def make(kind):
    """Make the fit of the given kind, as saved in fixtures/."""
    data = messy_data()
    options = {"missing": "indicator", "sample_weights": "w", "clusters": "g", "covariates": ["x0", "x1", "x2", "site"]}
    options["penalty"] = tc.CrossValidation(n_lambdas=4, min_ratio=0.1)
    terms = torch.nn.Sequential(tc.nn.LinearSpline(1, ["x0"]), tc.nn.Interactions(min_count=150))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        learned = tc.nn.Learned(tc.nn.MLP(8, (4,)), folds=2, epochs=3)
    step, formula = data["x0"] > 0.5, "poly(x0, 2) + np.exp(x1) * site + x2"
    stepped = data.assign(y=data["y"] + 8 * step, s=step ^ (np.arange(len(data)) % 8 == 0))
    incomplete = data.assign(y=data["y"].where(data["g"] % 7 > 0))

    panel_options = PANEL | {"covariates": ["x0"], "sample_weights": "w", "penalty": 0.1}

    def effects(frame=data, **more):
        return tc.fit_effects(frame, **ROLES, **options, **more)

    return {
        "effects": lambda: effects(features=terms),
        "late": lambda: tc.fit_late(
            data, **ROLES, instrument="z", **options, uptake_knots=1, outcome_covariates="I(x0**2)"
        ),
        "mean": lambda: tc.fit_mean(data.assign(y=data["y"].where(data["t"] == 1)), outcome="y", **options),
        "propensity": lambda: tc.fit_propensity(data, treatment="t", **options | {"covariates": formula}),
        "learned": lambda: tc.fit_propensity(data, treatment="t", **options, features=learned),
        "subgroups": lambda: tc.fit_subgroups(data, by="z", **ROLES, **options),
        "among": lambda: effects(data.assign(y=data["y"] > 0, t=data["t"] + data["z"]), among=1),
        "learned-effects": lambda: effects(features=learned),
        "search": lambda: effects(stepped, search=True),
        "search-propensity": lambda: tc.fit_propensity(stepped, treatment="s", **options, search=True),
        "sparse": lambda: sparse_fit(data, options["penalty"]),
        "lost": lambda: effects(incomplete, missing_outcomes="weight"),
        "target": lambda: effects(data.head(140), target=data.tail(60)),
        "overlap": lambda: effects(target="overlap"),
        "known-lost": lambda: effects(incomplete, missing_outcomes="weight", propensity=0.5),
        "learned-search": lambda: tc.fit_propensity(stepped, treatment="s", **options, features=learned, search=True),
        "mean-target": lambda: tc.fit_mean(incomplete.head(140), outcome="y", **options, target=data.tail(60)),
        "projection": lambda: effects().projection("bs(x0, df=3) + site"),
        "survey-projection": lambda: effects(strata=data["g"] % 3).projection(["x0"]),
        "distributed": lambda: distributed_fit(data),
        "bounds": lambda: effects().sensitivity([1.2, 1.5]),
        "doubly-calibrated": lambda: effects(data.assign(y=data["y"] > 0.5), method="doubly-calibrated"),
        "unequal-bounds": lambda: effects(method="balancing").sensitivity(1.5, lower=0.9),
        "rosenbaum-bounds": lambda: effects().sensitivity(1.5, model="rosenbaum"),
        "smooth": lambda: ridge_prediction_fit(data, **options, features=torch.nn.Flatten()),
        "learned-smooth": lambda: ridge_prediction_fit(data, **options, features=tc.nn.Learned(folds=2, epochs=1)),
        "backbone-predictions": lambda: effects(
            data.assign(m=np.cos(data["x0"]), note=data.index),
            features=tc.nn.Learned(backbone=weekdays, folds=2, epochs=1),
            feature_inputs="note",
            predictions={"outcome": "m"},
        ),
        "did": lambda: tc.fit_did(
            simulate_panel(60), **PANEL, covariates=["x0"], sample_weights="w", clusters="g", base="universal"
        ),
        "pairs": lambda: tc.fit_did(
            simulate_panel(60).drop(index=range(0, 240, 7)), **panel_options, unbalanced="pairs"
        ),
        "cross-sections": lambda: tc.fit_did(simulate_panel(60), **panel_options | {"unit": None}),
        "survival": lambda: tc.fit_survival(
            data.assign(**simulate_times(200)[["time", "cause"]].set_axis(data.index)),
            **TIMES | options | {"status": "cause", "event": 2},
        ),
        "survival-search": lambda: tc.fit_survival(
            simulate_times(200), **TIMES, penalty=options["penalty"], search=True
        ),
        "mean-bounds": lambda: make("mean").sensitivity(1.5),
    }[kind]()


def result_tables(fit):
    if isinstance(fit, tc.Projection):
        return [fit.coefficients().tidy(), fit.predict(messy_data().tail(3)).tidy()]
    if isinstance(fit, tc.DidFit) and fit._comparison_options.base == "varying":
        return [fit.att("event", base="universal").tidy(), fit.balance(versus="arms").tidy(), fit.weights()]
    if isinstance(fit, tc.DidFit):
        return [fit.att().tidy(), fit.att("event").tidy(), fit.balance().tidy(), fit.penalties()[["penalty"]]]
    if isinstance(fit, tc.Sensitivity):
        refitted = fit._bounds_table(fit._estimand(None, None), bounds=[fit._fit_bounds(2.0)])
        return [*fit._tables().values(), refitted.drop(columns="term")]
    if isinstance(fit, tc.SubgroupFit):
        return [fit.differences().tidy(), *result_tables(fit.fits[1])]
    if fit._precomputed_estimates:
        return [fit.ate().tidy(), fit.means().risk_ratio().tidy()]
    found = [fit.weights(), fit.balance().tidy(), fit.coefficients()["coefficient"]]
    if not fit._propensity_weights.user_supplied:
        found.append(fit.path().tail(2).iloc[:, :2])
    if isinstance(fit, tc.PropensityFit):
        return [*found, fit.predict(messy_data().tail(3))]
    if isinstance(fit, tc.SurvivalFit):
        return [*found, fit.att().tidy(), fit.restricted_mean().tidy(), fit.curves(), fit.at_risk()]
    if isinstance(fit, tc.LateFit):
        return [*found, fit.means().tidy(), fit.late().tidy()]
    population = fit._strata.population
    if isinstance(fit, tc.EffectsFit) and (population.kind != "sample" or population.has_missing_outcomes):
        return [*found, fit.ate().tidy(), fit.projection(messy_data()[["x0"]]).coefficients().tidy()]
    estimand = "mean" if isinstance(fit, tc.MeanFit) else "att"
    return [*found, getattr(fit.sensitivity(1.5), estimand)().drop(columns="term"), getattr(fit, estimand)().tidy()]


def figures(fit):
    """Numbers from a fit's methods, including the methods that need the fit's rows."""
    return np.concatenate([table.tail(6).to_numpy().ravel() for table in result_tables(fit)]).tolist()


def format_version():
    with tempfile.TemporaryDirectory() as folder:
        make("propensity").save(Path(folder, "fit"))
        return torch.load(Path(folder, "fit"))["version"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    version = format_version()
    record = FIXTURES / f"version{version}.json"
    expected = json.loads(record.read_text()) if record.exists() else {}
    for kind in KINDS[version]:
        if not (path := FIXTURES / f"version{version}-{kind}.pt").exists():
            fit = make(kind)
            fit.save(path)
            expected[kind] = [round(value, 7) for value in figures(fit)]
            print(f"Wrote {path.name}")
    lines = [f"  {json.dumps(kind)}: {json.dumps(values)}" for kind, values in expected.items()]
    record.write_text("{\n" + ",\n".join(lines) + "\n}\n")
