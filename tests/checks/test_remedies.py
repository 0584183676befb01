"""Every remedy that names a keyword works when followed, and is offered only to calls that support it."""

import ast
import inspect
import io
import re
import tempfile
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import torch
import torch.distributed as dist
from support import PANEL, ROOT, TIMES, dense_confounding, simulate_instrument, simulate_panel, simulate_times
from torch.utils.data import DataLoader

import torchcal as tc
from torchcal.data.regressors.standardized import peak_memory
from torchcal.optim.solver import Solver
from torchcal.study.support import ABSENT_KEYWORDS, Option

N, RNG = 400, np.random.default_rng(0)
ROW, NOISE = np.arange(N), RNG.normal(size=(4, N))
DATA = simulate_instrument(N, 2)
X0, X1, T, Y = (DATA[name] for name in ("x0", "x1", "t", "y"))
MISSING, TARGET = ROW % 10 == 0, DATA[["x0", "x1"]].head(100)
STATUS = pd.Series(np.where(Y > 0.5, "cured", np.where(ROW % 2, "ill", "dead")))
DRUG = np.where(T, "drug", "placebo")
# Arm 1 covers the middle of arm 0 only.
NARROW = {"x0": np.where(T, 1.5 + 0.3 * NOISE[0], 1.5 * NOISE[0]), "z": T}
# The arms overlap in a few rows only.
SEPARATED = {"x0": NOISE[0] + 4 * T}
NONLINEAR = {"t": (NOISE[0] < 2 * X0.abs() - 1.6) * 1, "y": 3 * X0.abs() + 0.3 * NOISE[1]}
INTERACTION = {"t": (NOISE[0] < X0 * X1) * 1, "y": 3 * X0 * X1 + 0.3 * NOISE[1]}
SKEWED = {"x0": np.where(T.argmin() == ROW, 12, X0), "y": RNG.poisson(np.exp(0.6 * X0 * T + 1))}
DENSE = dense_confounding(N, 50)[0] | {"data": None, "search": None, "penalty": 0.1}
WIDE = {"data": DATA.head(100), "covariates": np.random.default_rng(1).normal(size=(100, 150))}
LEARNED = tc.nn.Learned(folds=2, epochs=1)
QUICK_CV = tc.CrossValidation(folds=2, n_lambdas=3, min_ratio=0.3)
LATE, MEAN = {"function": tc.fit_late, "instrument": "z"}, {"function": tc.fit_mean, "treatment": ...}
WEIGHTS, GROUPS = {"function": tc.fit_propensity, "outcome": ...}, {"function": tc.fit_subgroups, "by": ROW % 2}
LONG = simulate_panel(120).eval("on = 0 < first <= time")
DID = PANEL | {"function": tc.fit_did, "data": LONG, "treatment": ...}
SURVIVAL = TIMES | {"function": tc.fit_survival, "data": simulate_times(N), "outcome": ...}
CNSR = simulate_times(N).assign(CNSR=lambda data: (1 - data["status"]) * (1 + ROW % 2))
# Arms that were assigned to 20 groups, whose covariate x1 differs between the arms by chance.
BY_GROUP = {"t": ROW // 20 % 2, "x1": NOISE[0][ROW // 20] + 0.6 * (ROW // 20 % 2)}


def run(function=tc.fit_effects, then=None, columns=None, earlier=None, patch=None, **keywords):
    """Return the messages of a quick call, and whether it succeeded. A keyword whose value is `...` is left out."""
    data = DATA.assign(**columns or {})
    call = {"data": data, "outcome": "y", "treatment": "t", "covariates": ["x0", "x1"], "penalty": 0.1}
    call = {key: value for key, value in (call | {"search": False} | keywords).items() if value is not ...}
    if earlier is not None:
        shared = {"treatment": call.get("instrument", "t"), "covariates": ["x0", "x1"], "penalty": 0.1}
        call["propensity"] = tc.fit_propensity(data, **shared | earlier, search=False)
    with warnings.catch_warnings(record=True) as caught, pytest.MonkeyPatch.context() as patches:
        warnings.simplefilter("always")
        if patch:
            patches.setattr(*patch)
        try:
            fit = function(**call)
            assert all(item.std_error.isfinite().all() for item in getattr(fit, "_main_estimates", dict)().values())
            if then:
                then(fit)
        except tc.TorchcalError as error:
            return [str(error)], False
    return [str(warning.message) for warning in caught], True


def read_csv(text, **options):
    return pd.read_csv(io.StringIO(text), sep=";", **options)["x0"]


def read_stata(**options):
    file = io.BytesIO()
    pd.DataFrame({"x0": ROW % 10}).to_stata(file, value_labels={"x0": {9: "nine or more"}})
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)["x0"]


def predict_after_loading(**options):
    def then(fit):
        with tempfile.TemporaryDirectory() as folder:
            fit.save(f"{folder}/fit.pt")
            tc.load(f"{folder}/fit.pt", **options).predict(DATA)

    return then


def cross_validate(**options):
    x, y = torch.tensor(NOISE.T), torch.tensor(Y.to_numpy())
    return lambda _: tc.optim.cross_validate(tc.optim.Objective(tc.nn.GaussianLoss(), x, y, **options), cv=QUICK_CV)


def bounds(odds_ratio, estimator="augmented", **options):
    return {"then": lambda fit: fit.sensitivity(odds_ratio, **options).ate(estimator=estimator)}


def pool(estimator):
    return lambda fit: tc.pool([fit.ate(estimator=estimator)] * 2)


async def stall_in_float32(self, solve=Solver.solve):
    """A solver that stalls in float32, as if from rounding, whenever a final solve selects a slope."""
    result, objective = await solve(self), self.workspace.objective
    stalled = objective.precision.dtype == torch.float32 and objective.batch == 1 and self.workspace.coef[..., 1:].any()
    return replace(result, status="max_steps") if stalled else result


def require_memory_for_float32_only(size, device, what, remedy):
    if size > peak_memory(N, 2, 2, torch.float32, device):
        raise tc.DataError(f"{what} needs more memory. {remedy}")


@dataclass
class Case:
    """A `call` that gets a message from the source `file`, with the text `advice` in it.

    Each of the `changes` follows the advice. A change is a dict of keywords, or a function that builds one from the
    message and the call.

    A message that newly names a keyword needs a case whose advice has that keyword, or else an entry in `NO_REMEDY`.
    """

    file: str
    advice: str
    call: dict
    changes: tuple


def case(file, advice, call, *changes):
    return Case(file, advice, call, changes)


def suggested_value(pattern, keyword):
    """A change that sets `keyword` to the exact expression that the message suggests."""
    return lambda text, call: {keyword: eval(re.search(pattern, text)[1], dict(vars(tc)))}


def suggested_recoding(text, call):
    expression = re.search(r"outcome=(.*\))", text)[1].replace("?", "0")
    return {"outcome": eval(expression, {"data": DATA.assign(**call["columns"])}), "event": ...}


def each(keyword, *values):
    return [{keyword: value} for value in values]


def ids(texts):
    return torch.tensor([[*text.ljust(16).encode()] for text in texts])


class Letters(torch.nn.Module):
    def forward(self, ids):
        return {"last_hidden_state": ids.sin().unsqueeze(2)}

    def encode(self, texts):
        return ids(texts).sin().mean(1)


TEXTS = pd.Series([f"this is row {row}" for row in ROW])
TEXT = {"features": Letters().encode, "feature_inputs": TEXTS}
COMMAS = X0.to_csv(sep=";", decimal=",")
STALL = {"dtype": torch.float32, "patch": ("torchcal.optim.solver.Solver.solve", stall_in_float32)}
ATT, PATH = {"then": lambda fit: fit.att()}, {"then": lambda fit: fit.path()}
WEAK = LATE | {"columns": {"z": ROW % 2, "y": Y.where(T == 1)}}
MISSING_OUTCOMES = {"columns": {"y": Y.mask(MISSING)}}
# fmt: off
CASES = [
    case("arms/means", "Leave out estimator=", {"then": lambda fit: fit.ate(estimator="ipw", sample=True)},
         {"then": lambda fit: fit.ate(sample=True)}),
    case("analyses/fit", "Fit without propensity=", {"propensity": 0.5, "penalty": 0.2} | PATH, {"propensity": ...}),
    case("analyses/fit", "penalty=CrossValidation()", {"then": lambda fit: fit.plot_cv()}, {"penalty": QUICK_CV}),
    case("analyses/population", "Fit with target=", {"then": lambda fit: fit.population()},
         *each("target", "overlap", TARGET)),
    case("analyses/projection/result", "has among=, so",
         {"among": 1, "then": lambda fit: fit.projection("x0", reference=0)},
         {"then": lambda fit: fit.projection("x0")}),
    case("analyses/projection/result", "without search=False", {"then": lambda fit: fit.projection("x0").misfit()},
         {"search": ...}),
    case("analyses/sensitivity/result", "sharp=True needs", {"then": lambda fit: fit.sensitivity(1.2, sharp=True)},
         {"then": lambda fit: fit.sensitivity(1.2)}),
    case("analyses/sensitivity/result", "as in sensitivity(2, lower=0.8)", bounds(0.8, lower=2), bounds(2, lower=0.8)),
    case("analyses/sensitivity/checks", "each side of 1, as in sensitivity(2, lower=0.8)",
         bounds(2, lower=1), bounds(2, lower=0.8)),
    case("analyses/sensitivity/result", "estimator='ipw' solves the marginal model's linear program, and model=",
         bounds(2, "ipw", model="rosenbaum"), bounds(2, "ipw"), bounds(2, model="rosenbaum")),
    case("study/support", "Leave out lower=", MISSING_OUTCOMES | {"missing_outcomes": "weight"} | bounds(2, lower=0.8),
         bounds(2)),
    case("study/support", "Leave out method=", LATE | {"method": "doubly-calibrated"}, {"method": ...}),
    case("analyses/steps", "Pass among=1 here too, or fit it again without among=", {"earlier": {"among": 1}},
         {"among": 1}, {"earlier": {}}),
    case("analyses/steps", "with covariates= a list", {"earlier": {"covariates": ["x0", "y"]}}, {"earlier": {}}),
    case("analyses/steps", "fewer folds, or give penalty= a number", {"target": TARGET.head(3), "penalty": ...},
         *each("penalty", 0.1, QUICK_CV)),
    case("checks/bias", "search=False turns", {"search": None, "patch": ("torchcal.checks.misfit.TermSearcher", None)},
         {"search": False}),
    case("checks/bias", "Fit with search=True, which finds", {"columns": NONLINEAR, "search": None}, {"search": True}),
    case("checks/bias", "with search=True too",
         {"columns": NONLINEAR, "search": None, "features": LEARNED, "feature_inputs": ["x1"], "covariates": ["x0"],
          "penalty": 0.3}, {"search": True}),
    case("checks/bias", "try search=Search(strictness=0.7)",
         {"columns": INTERACTION, "search": tc.Search(max_factors=1, smooth=False), "penalty": 0.1},
         suggested_value(r"search=(Search\(.*?\))", "search")),
    case("checks/bias", "search=True, which adds a ridge-regression prediction", DENSE, {"search": True}),
    case("checks/bias", "confounders in unpenalized=", DENSE | {"search": tc.Search(strictness=50)},
         {"unpenalized": range(50)}),
    case("checks/bias", "use missing='indicator'",
         {"columns": {"x0": X0.mask(T.argmax() == ROW, -999)}, "search": None},
         {"columns": {"x0": X0.mask(T.argmax() == ROW)}, "missing": "indicator", "penalty": 0.1}),
    case("checks/outcome", "penalty={'outcome': CrossValidation(rule='1se')}, and name the known confounders in "
         "unpenalized=", WIDE | {"penalty": {"propensity": 0.3, "outcome": 0.02}},
         {"penalty": {"propensity": 0.3, "outcome": tc.CrossValidation(rule="1se")}, "unpenalized": [0]}),
    case("checks/extrapolation", "try family='gaussian'", {"columns": SKEWED, "family": "poisson"},
         {"family": "gaussian"}),
    case("checks/inputs", "a number as folds=",
         {"columns": {"x1": pd.Categorical(ROW % 6)}, "penalty": tc.CrossValidation(folds=ROW % 2, n_lambdas=3)},
         {"penalty": QUICK_CV}),
    case("checks/inputs", "Say which with event=", {"columns": {"y": np.where(Y > 0, "Event", "No event")}},
         {"event": "Event"}),
    case("checks/codes", "real, confirm that with family='gaussian'", {"columns": {"y": np.where(MISSING, -99, Y > 0)}},
         {"family": "gaussian"}),
    case("checks/codes", "event=. If it is a quantity, confirm that with family=", {"columns": {"y": 1 + (Y > 0)}},
         {"event": 2}, {"family": "gaussian"}),
    case("analyses/late/checks", "treatment=data['t'] ==", LATE | {"columns": {"t": DRUG}},
         {"treatment": pd.Series(DRUG, name="t") == "drug"}),
    case("checks/inputs", "with .where(data['y'].notna())",
         MISSING_OUTCOMES | {"outcome": Y.mask(MISSING) > 0, "missing_outcomes": "weight"},
         {"outcome": (Y > 0).where(~MISSING)}),
    case("analyses/late/checks", "robust_confint(term=1)", WEAK,
         {"then": lambda fit: fit.robust_confint(term=1),
          "patch": ("torchcal.analyses.late.checks._MIN_FIRST_STAGE_F", 0)}),
    case("checks/labels", "with treated=", {"columns": {"t": DRUG}} | ATT,
         {"then": lambda fit: fit.att(treated="drug")}),
    case("checks/labels", "with arm=", GROUPS | {"columns": {"t": DRUG}, "then": lambda fit: fit.differences("att")},
         {"then": lambda fit: fit.differences("att", arm="drug")}),
    case("checks/overlap", "Use method='calibrated'", {"columns": SEPARATED, "method": "likelihood", "penalty": 1e-5},
         {"method": "calibrated", "penalty": QUICK_CV}),
    case("checks/overlap", "target='overlap' gives", {"columns": NARROW, "penalty": QUICK_CV}, {"target": "overlap"}),
    case("checks/overlap", "target='overlap', in place of among=", {"columns": NARROW, "penalty": QUICK_CV, "among": 0},
         {"target": "overlap", "among": ...}),
    case("inference/tuning", "Use dtype=torch.float64", STALL | {"penalty": QUICK_CV}, {"dtype": torch.float64}),
    case("checks/weights", "fit with among=1", {"columns": NARROW, "penalty": QUICK_CV}, {"among": 1, "penalty": 0.02}),
    case("data/formula/factors", "extrapolation='clip' or 'extend'",
         WEIGHTS | {"covariates": "bs(x0, df=4)", "then": lambda fit: fit.predict(DATA.assign(x0=99))},
         *each("covariates", "bs(x0, df=4, extrapolation='clip')", "bs(x0, df=4, extrapolation='extend')")),
    case("data/frames/columns", "convert_categoricals=False", {"columns": {"x0": read_stata()}},
         {"columns": {"x0": read_stata(convert_categoricals=False)}}),
    case("data/frames/columns", "decimal=','", {"columns": {"x0": read_csv(COMMAS)}},
         {"columns": {"x0": read_csv(COMMAS, decimal=",")}}),
    case("data/frames/columns", "pass it as clusters=", {"columns": {"id": ROW}, "covariates": ...},
         {"clusters": "id"}),
    case("data/frames/inputs", "as in covariates=x", {"data": NOISE.T, "outcome": Y, "treatment": T, "covariates": ...},
         {"data": None, "covariates": NOISE.T}),
    case("data/frames/roles", "In place of event=, recode it to 1 and 0, and keep what is unknown missing, as pandas "
         "does with outcome=", {"columns": {"y": STATUS}, "event": "cured"}, suggested_recoding),
    case("data/frames/roles", "leave out event=", {"columns": {"y": ROW % 3}, "event": 2}, {"event": ...},
         suggested_recoding),
    case("data/frames/roles", "with event=, or use family='gaussian'",
         {"columns": {"y": 1 + (Y > 0)}, "family": "binomial"}, {"event": 2}, {"family": "gaussian"}),
    case("data/frames/columns", "feature_inputs='x1' and an encoder, as in features=", {"columns": {"x1": TEXTS}},
         TEXT | {"covariates": ["x0"], "feature_inputs": "x1"}),
    case("data/regressors/raw_inputs", "missing='drop'", TEXT | {"feature_inputs": TEXTS.mask(MISSING)},
         {"missing": "drop"}, {"feature_inputs": TEXTS.mask(MISSING).fillna("")}),
    case("data/regressors/torch_datasets", "shuffle=False",
         TEXT | {"feature_inputs": DataLoader(TEXTS, 9, shuffle=True)}, {"feature_inputs": DataLoader(TEXTS, 9)}),
    case("nn/calling", "features=model.encode", TEXT | {"features": Letters()}, TEXT),
    case("nn/calling", "output as feature_inputs=", TEXT | {"features": lambda texts: Letters()(ids(texts))},
         {"features": Letters(), "feature_inputs": {"ids": ids(TEXTS)}}),
    case("study/feature_maps", "or a backbone=", TEXT | {"features": LEARNED, "penalty": 0.5},
         {"features": replace(LEARNED, backbone=TEXT["features"])}),
    case("data/regressors/covariates", "pass it as clusters=",
         {"columns": {"ward": pd.Categorical(20 * T + ROW % 20)}, "covariates": ...}, {"clusters": "ward"}),
    case("data/regressors/encoding", "missing='indicator' or missing='drop'", {"columns": {"x0": X0.mask(MISSING)}},
         *each("missing", "indicator", "drop")),
    case("data/regressors/standardized", "a module as features=", {"covariates": NOISE.T.reshape(N, 2, 2)},
         {"features": torch.nn.Flatten()}),
    case("data/regressors/standardized", "dtype=torch.float32",
         {"patch": ("torchcal.data.regressors.standardized.require_memory", require_memory_for_float32_only)},
         {"dtype": torch.float32}),
    case("estimates/pooling", "Use estimator='augmented'", {"then": pool("regression")}, {"then": pool("augmented")}),
    case("inference/solving", "Use refit=False", {"columns": NARROW, "refit": True, "penalty": 0.5}, {"refit": False}),
    case("inference/solving", "Use dtype=torch.float64", STALL, {"dtype": torch.float64}),
    case("inference/solving", "penalty={'propensity': ", {"columns": NARROW},
         suggested_value(r"penalty=(\{.*\})", "penalty")),
    case("arms/weighting", "among=1 gives", {"columns": NARROW}, {"among": 1}),
    case("inference/solving", "out of unpenalized=", {"columns": NARROW, "unpenalized": "x0", "penalty": QUICK_CV},
         {"unpenalized": ...}),
    case("optim/path", "Pass folds=", {"then": cross_validate()}, {"then": cross_validate(folds=torch.arange(N) % 2)}),
    case("storage/maps", "load(path, features=module)",
         WEIGHTS | {"features": torch.nn.Softsign(), "then": predict_after_loading()},
         {"then": predict_after_loading(features=torch.nn.Softsign())}),
    case("analyses/effects", "Use missing_outcomes='weight'", MISSING_OUTCOMES, {"missing_outcomes": "weight"}),
    case("study/folds", "search=True instead of the learned", {"features": LEARNED, "target": TARGET.head(12)},
         {"features": ..., "search": True}),
    case("study/modifiers", "that has it as data=", {"then": lambda fit: fit.projection(["z"])},
         {"then": lambda fit: fit.projection(["z"], data=DATA)}),
    case("analyses/did/fit", "first_treated=, each unit's start, or treatment=", DID | {"treatment": "on"},
         {"treatment": ...}, {"first_treated": ...}),
    case("analyses/did/result", "without search=False", DID | {"then": lambda fit: fit.misfit()}, {"search": None}),
    case("checks/known_propensity", "leave out propensity=, so that", {"propensity": 0.1}, {"propensity": ...}),
    case("checks/known_propensity", "pass the groups as clusters=. If they were not assigned at random with those "
         "probabilities, leave out propensity=", {"columns": BY_GROUP, "propensity": 0.5},
         {"clusters": ROW // 20}, {"propensity": ...}, {"covariates": ["x0"]}),
    case("checks/bias", "pass the covariates as feature_inputs= too",
         {"features": lambda x: x[["x1"]], "search": None}, {"feature_inputs": ["x0", "x1"], "penalty": 0.01}),
    case("data/frames/roles", "as predictions={'propensity': ...}", {"propensity": torch.nn.Linear(2, 1)},
         {"propensity": ..., "predictions": {"propensity": 1 / (1 + np.exp(-0.3 * X0))}}),
    case("data/frames/status", "pass status=data['CNSR'] == 0, or name the censored rows' code with censored=. "
         "Otherwise, name the one of interest with event=", SURVIVAL | {"data": CNSR, "status": "CNSR"},
         {"status": CNSR["CNSR"] == 0}, {"censored": [1, 2]}),
    case("data/frames/status", "with censored=, or pass censored=[]",
         SURVIVAL | {"status": np.where(MISSING, "a", "b")}, {"censored": "a"}, {"censored": [], "event": "b"}),
    case("analyses/survival/coding", "name it with censored=", SURVIVAL | {"status": ROW % 3 + 1, "event": 2},
         {"censored": 3}),
    case("analyses/covariate_summary", "its columns as feature_inputs=",
         {"features": torch.nn.Tanh(), "then": lambda fit: fit.table_one()}, {"feature_inputs": ["x0", "x1"]}),
    case("diagnostics/balance", "Leave out versus=",
         MEAN | {"columns": {"y": Y.mask(MISSING)}, "then": lambda fit: fit.balance(versus="arms")},
         {"then": lambda fit: fit.balance()}),
    case("analyses/did/averages", "overall=True needs by='event'",
         DID | {"then": lambda fit: fit.att("cell", overall=True)},
         {"then": lambda fit: fit.att("event", overall=True)}),
    case("analyses/did/fit", "which need first_treated= and have no pairs of periods. For a panel, pass unit=. "
         "Otherwise give each row its group's start, and leave out unbalanced=",
         DID | {"unit": ..., "unbalanced": "pairs"}, {"unit": "unit"}, {"unbalanced": ...}),
    case("checks/panel", "their labels as unit=, or as clusters=", DID | {"unit": ...}, {"unit": "unit"},
         {"clusters": "unit"}),
    case("study/panel", "With unbalanced='pairs'", DID | {"data": LONG.iloc[1:]}, {"unbalanced": "pairs"}),
    case("study/unbalanced", "first_treated= can give it",
         DID | {"data": LONG.drop(index=LONG.query("time == first - 1").index[0]), "unbalanced": "pairs",
                "first_treated": ..., "treatment": "on"}, {"first_treated": "first", "treatment": ...}),
    case("checks/panel", "use anticipation=", DID | {"data": LONG.eval("y = y + 3 * (time == first - 1)")},
         {"anticipation": 1}),
    case("analyses/survival/coding", "confirm that with event=1",
         SURVIVAL | {"data": CNSR.eval("CNSR = status"), "status": "CNSR"}, {"event": 1}),
    case("analyses/did/equal_weights", "penalty={'propensity': 0} balances",
         DID | {"data": LONG[(LONG["first"] != 3) | (LONG["unit"] < 12)], "penalty": ...},
         {"penalty": {"propensity": 0}, "covariates": ["x1"]}),
    case("checks/panel", "variance='adjusted' allows", DID | {"data": LONG.head(160), "variance": "plugin"},
         {"variance": "adjusted"}),
    case("data/frames/panel_layout", "as first_treated=", DID | {"first_treated": ..., "treatment": "first"},
         {"first_treated": "first", "treatment": ...}),
    case("study/panel", "controls='not_yet'", DID | {"data": LONG[LONG["first"] > 0]}, {"controls": "not_yet"}),
    case("study/panel", "in covariates=", DID | {"covariates": ..., "features": torch.nn.Tanh()}, {"covariates": "x0"}),
    case("study/support", "Leave out family=", DID | {"family": "poisson"}, {"family": ...}),
    case("study/support", "named in unpenalized=", DID | {"predictions": {"outcome": "x0"}},
         {"predictions": ..., "unpenalized": "x0"}),
    case("data/frames/times", "interest with event=", SURVIVAL | {"status": "cause"}, {"event": 2}),
    case("study/support", "Leave out target=", SURVIVAL | {"target": "overlap"}, {"target": ...}),
    case("study/support", "Leave out missing_outcomes=", SURVIVAL | {"missing_outcomes": "weight"},
         {"missing_outcomes": ...}),
    case("study/support", "or linear. Leave out family=", SURVIVAL | {"family": "poisson"}, {"family": ...}),
    case("study/population", "use among= instead", {"target": "treated"}, {"target": ..., "among": 1}),
    case("study/arguments", "or a matrix as covariates=",
         {"data": None, "outcome": Y, "treatment": T, "covariates": ...}, {"covariates": NOISE.T}),
    case("study/prepare", "sample_weights and missing=", {"columns": {"x0": np.nan}, "missing": "drop"},
         {"missing": "indicator"}),
    case("study/strata", "Fit again with among=0", {"among": 1, "then": lambda fit: fit.att(0)}, {"among": 0}),
    case("study/support", "Leave out propensity=, or pass known", {"earlier": {}, "target": "overlap"},
         {"earlier": None}, {"earlier": None, "propensity": 0.5}),
    case("study/support", "itself. Leave out propensity=", WEIGHTS | {"propensity": 0.5}, {"propensity": ...}),
    case("study/support", "among=1 in place of target=", {"target": TARGET} | ATT, {"target": ..., "among": 1}),
    case("study/support", "Fit with among=1", MISSING_OUTCOMES | ATT | {"missing_outcomes": "weight"}, {"among": 1}),
    case("study/support", "or fit without among=", {"among": 1, "then": lambda fit: fit.ate()}, {"among": ...}, ATT),
    case("study/target", "use missing='drop'", {"target": DATA.assign(x0=X0.mask(MISSING))}, {"missing": "drop"}),
    case("study/target", "leave it out of covariates=", {"target": TARGET[["x0"]]}, {"covariates": ["x0"]}),
]
# fmt: on


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case.file}: {case.advice[:40]}")
def test_a_remedy_works(case):
    before = run(**case.call)[0]
    message = next((text for text in before if case.advice in text), None)
    assert message, before
    for change in case.changes:
        after, worked = run(**case.call | (change(message, case.call) if callable(change) else change))
        assert worked and not [text for text in after if text[:24] == message[:24]], after


# Keywords that a file's messages name, but not as a remedy: the message describes the call or the problem.
NO_REMEDY = {
    "analyses/outcome_fit": {"sample", "among"},
    "checks/known_propensity": {"predictions"},  # A remark, in test_predictions.py.
    "checks/weights": {"versus"},  # Where to read more.
    "optim/adam": {"factors", "lam"},  # Followed in nn/test_training.py.
    "nn/learned": {"backbone"},  # Raised before any fit.
    "data/formula/syntax": {"covariates"},
    "data/regressors/row_readers": {"features"},
    "data/regressors/sparse_maps": {"features"},
    "datasets/designs": {"n", "p"},
    "arms/means": {"sample"},
    "inference/solving": {"tolerance"},
    "inference/calibration": {"link"},  # These two are followed in inference/test_core.py.
    "inference/regression": {"family"},
    "analyses/sensitivity/checks": {"odds_ratio"},
    "learners/search/settings": {"smooth", "strictness"},
    "nn/features": {"features", "columns", "min_count"},
    "nn/losses": {"among"},
    "nn/targets": {"return_inverse"},  # A keyword of torch.
    "optim/path": {"min_ratio"},
    "study/support": {"clusters", "strata", "features", "feature_inputs", "predictions"},
}
KEYWORD = re.compile(r"\b([a-z_]+)=(?!=)")


def named_keywords(path):
    """The keywords in a file's strings, except in docstrings and in a `name=value` that opens an error message."""
    nodes = list(ast.walk(ast.parse(path.read_text())))
    skipped = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
    for node in nodes:
        match node:
            case ast.JoinedStr(values=[ast.Constant(value=text) as first, _, _, *_]) if KEYWORD.fullmatch(text):
                skipped.add(id(first))
    strings = [node.value for node in nodes if isinstance(node, ast.Constant) and id(node) not in skipped]
    return {keyword for text in strings if isinstance(text, str) for keyword in KEYWORD.findall(text)}


def test_every_keyword_that_a_message_names_has_a_case():
    named, followed = set(), {(case.file, keyword) for case in CASES for keyword in KEYWORD.findall(case.advice)}
    for path in (ROOT / "torchcal").rglob("*.py"):
        file = path.relative_to(ROOT / "torchcal").with_suffix("").as_posix()
        named |= {(file, keyword) for keyword in named_keywords(path)}
    exempt = {(file, keyword) for file, keywords in NO_REMEDY.items() for keyword in keywords}
    assert named - followed == exempt


@pytest.fixture(scope="module")
def group():
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield dist.group.WORLD
    dist.destroy_process_group()


POOR_OVERLAP = {"columns": NARROW, "penalty": 0.5}
DISTANT_TARGET = {"target": TARGET + 1.5}
# A call, text that its messages must contain, and a pattern that its messages must not match.
WITHHELD = {
    "a target": (DISTANT_TARGET | {"penalty": 0.5}, "off from the target", "among=|the arms overlap"),
    "a target with no weights": ({"target": TARGET + 3}, "with the target", "among=|the arms overlap"),
    "among": (POOR_OVERLAP | {"among": 0}, "Poor overlap", "with among="),
    "an instrument": (POOR_OVERLAP | LATE | {"columns": NARROW | {"t": T ^ MISSING}}, "Poor overlap", "among=|target="),
    "an instrument with no weights": (LATE | {"columns": NARROW | {"t": T ^ MISSING}}, "No weights", "among="),
    "a mean": (POOR_OVERLAP | MEAN | {"columns": NARROW | {"y": Y.where(T == 1)}}, "Poor overlap", "among=|target="),
    "a mean's target": (MEAN | {"target": "treated"}, "not an option", "among="),
    "the subgroups' target": (GROUPS | {"target": "treated"}, "among=", "frame"),
    "an earlier fit": (POOR_OVERLAP | {"earlier": {"penalty": 0.5}}, "penalty in the earlier fit", "target="),
    "an earlier fit with missing outcomes": (MISSING_OUTCOMES | {"earlier": {}}, "missing values", "missing_outcomes="),
    "an earlier fit's among": (LATE | {"earlier": {"among": 1}}, "without among=", "here"),
    "known probabilities": (POOR_OVERLAP | {"propensity": 0.5}, "Poor overlap", "penalty"),
    "no population": ({"among": 1, "then": lambda fit: fit.population()}, "no target", "target="),
    "an identifier in a process group": ({"columns": {"x1": ROW}, "process_group": True}, "identifier", "clusters="),
    "labels in a process group": ({"columns": {"x1": read_stata()}, "process_group": True}, "dummies", "formula"),
    "text with three levels": ({"columns": {"y": STATUS}, "event": "cured"}, "two levels", "leave out|=="),
    "an event that no row has": ({"columns": {"y": "no"}, "event": "yes"}, "only the value 'no'", "Use one"),
    "a missingness indicator as the outcome": (
        MISSING_OUTCOMES | {"outcome": Y.mask(MISSING).isna()},
        "",
        "comparison",
    ),
    "a count": ({"columns": {"y": ROW % 3}, "family": "binomial"}, "between 0 and 1", "event="),
    "one of two arms": ({"columns": {"t": ROW < 3}, "penalty": ...}, "too small", "[Mm]erge|drop"),
    "a learned feature map": ({"columns": {"t": ROW < 3}, "features": tc.nn.Learned(folds=4)}, "too small", "penalty="),
}


@pytest.mark.parametrize(("call", "expected", "forbidden"), WITHHELD.values(), ids=WITHHELD)
def test_a_remedy_that_would_fail_is_withheld(call, expected, forbidden, group):
    text = " ".join(run(**call | ({"process_group": group} if "process_group" in call else {}))[0])
    assert expected in text and not re.search(forbidden, text), text


def test_absent_keywords_matches_the_signatures_of_the_fit_functions():
    keywords = {Option.AMONG: "among", Option.TARGET: "target", Option.TARGET_ROWS: "target"}
    for name in (name for name in tc.__all__ if name.startswith("fit_")):
        taken = inspect.signature(getattr(tc, name)).parameters
        absent = {option for option, keyword in keywords.items() if keyword not in taken}
        assert absent == {option for function, option in ABSENT_KEYWORDS if function.value == name}


@pytest.mark.parametrize("kind", [object, "category", "string"])
def test_the_suggested_recoding_keeps_missing_outcomes_missing(kind):
    columns = {"y": STATUS.mask(MISSING).mask(ROW == 1, " ").astype(kind)}
    (message,), _ = run(columns=columns, event="cured", missing_outcomes="weight")
    outcome = suggested_recoding(message, {"columns": columns})["outcome"]
    np.testing.assert_array_equal(outcome.astype(float), (1.0 * (STATUS == "cured")).mask(MISSING | (ROW == 1)))


@pytest.mark.parametrize(("levels", "event"), [([1, 2, 9], 1), (["Died", "Survived", "Unknown"], "Died")])
def test_the_suggested_recoding_does_not_guess_which_levels_mean_no(levels, event):
    (message,), _ = run(columns={"y": np.take(levels, ROW % 3)}, event=event)
    assert f"{levels[0]!r}: 1, {levels[1]!r}: ?, {levels[2]!r}: ?" in message
