"""Every pair of options gives a finite result, or the error that the table of unsupported pairs lists for it."""

import itertools
import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
import torch
import torch.distributed as dist
from support import ROOT, simulate_instrument

import torchcal as tc
from torchcal.study.support import REFUSALS, Option

N, NAMES = 240, ["x0", "x1"]
RNG = np.random.default_rng(0)
DATA = simulate_instrument(N, 3, strength=2.5).assign(
    w=RNG.uniform(0.5, 2, N), g=np.arange(N) // 2, half=np.arange(N) % 2, count=RNG.poisson(2, N)
)
MISSING = RNG.random(N) < 0.3
DATA["m"] = RNG.uniform(0.2, 0.8, N)
DATA["region"] = DATA["g"] % 5
DATA["note"] = ["a" * size for size in RNG.integers(1, 9, N)]
TARGET = (0.8 * simulate_instrument(60, 3, seed=1)[["x0", "x1", "x2"]]).assign(note=DATA["note"], m=DATA["m"])


def lengths(texts):
    return [len(text) for text in texts]


@dataclass
class Choice:
    """Keywords of a call, and the `Option`s that they imply. Choices that share a keyword are not paired."""

    keywords: dict
    options: set = field(default_factory=set)


CHOICES = {
    "fit_mean": Choice({"function": tc.fit_mean}),
    "fit_propensity": Choice({"function": tc.fit_propensity}, {Option.FIT_PROPENSITY}),
    "fit_late": Choice({"function": tc.fit_late}, {Option.FIT_LATE}),
    "knots": Choice({"function": tc.fit_late, "uptake_knots": 1}, {Option.FIT_LATE, Option.KNOTS}),
    "fit_subgroups": Choice({"function": tc.fit_subgroups}, {Option.FIT_SUBGROUPS}),
    "fit_did": Choice({"function": tc.fit_did}, {Option.FIT_DID}),
    "pairs": Choice({"function": tc.fit_did, "unbalanced": "pairs"}, {Option.FIT_DID}),
    "cross-sections": Choice({"function": tc.fit_did, "unit": None}, {Option.FIT_DID}),
    "fit_survival": Choice({"function": tc.fit_survival}, {Option.FIT_SURVIVAL}),
    "sensitivity": Choice({"then": lambda fit: fit.sensitivity(1.2)}, {Option.SENSITIVITY}),
    "unequal limits": Choice(
        {"then": lambda fit: fit.sensitivity(1.2, lower=0.9)}, {Option.SENSITIVITY, Option.UNEQUAL_LIMITS}
    ),
    "rosenbaum": Choice({"then": lambda fit: fit.sensitivity(1.2, model="rosenbaum")}, {Option.SENSITIVITY}),
    "worst case": Choice({"then": lambda fit: fit.sensitivity(1.2).worst_case_weights()}, {Option.SENSITIVITY}),
    "projection": Choice(
        {"then": lambda fit: fit.projection(np.c_[np.cos(range(len(fit.index)))])}, {Option.PROJECTION}
    ),
    "att": Choice({"then": lambda fit: fit.att()}, {Option.EFFECTS_IN_ARM}),
    "ate": Choice({"then": lambda fit: fit.ate()}, {Option.ESTIMATES_FOR_EVERYONE}),
    "sample": Choice({"then": lambda fit: fit.means(sample=True)}, {Option.ESTIMATES_FOR_EVERYONE}),
    "among": Choice({"among": 1}, {Option.AMONG}),
    "target": Choice({"target": TARGET}, {Option.TARGET, Option.TARGET_ROWS}),
    "overlap": Choice({"target": "overlap"}, {Option.TARGET}),
    "missing_outcomes": Choice(
        {"missing_outcomes": "weight"}, {Option.MISSING_OUTCOMES, Option.MISSING_OUTCOMES_WITHOUT_AMONG}
    ),
    "known": Choice({"propensity": 0.5}, {Option.PROPENSITY}),
    "earlier": Choice({"propensity": "earlier"}, {Option.PROPENSITY, Option.EARLIER_FIT}),
    "formula": Choice({"covariates": "x0 * x1"}, {Option.FORMULA}),
    "interactions": Choice({"features": tc.nn.Interactions()}, {Option.UNFITTED_MAP}),
    "learned": Choice({"features": tc.nn.Learned(folds=2, epochs=1)}, {Option.LEARNED}),
    "named inputs": Choice({"features": torch.nn.Tanh(), "feature_inputs": ["x2"]}),
    "inputs": Choice({"features": torch.nn.Tanh(), "feature_inputs": DATA[["x2"]].to_numpy()}, {Option.UNNAMED_INPUTS}),
    "text": Choice({"features": lengths, "feature_inputs": "note"}),
    "predictions": Choice({"predictions": {"outcome": "m"}}, {Option.PREDICTIONS}),
    "search": Choice({"search": True}),
    "bias check": Choice({"search": None}),
    "clusters": Choice({"clusters": "g"}, {Option.CLUSTERS}),
    "strata": Choice({"strata": "region"}, {Option.STRATA}),
    "process_group": Choice({"process_group": "world"}, {Option.PROCESS_GROUP}),
    "sample_weights": Choice({"sample_weights": "w"}),
    "poisson": Choice({"family": "poisson", "outcome": "count"}, {Option.NONLINEAR_LINK, Option.POISSON}),
    "event": Choice({"event": True, "outcome": "high"}),
    "likelihood": Choice({"method": "likelihood"}),
    "grouped": Choice({"method": "likelihood-grouped"}),
    "doubly": Choice({"method": "doubly-calibrated", "outcome": "binary"}, {Option.DOUBLY_CALIBRATED}),
    "balancing": Choice({"method": "balancing"}, {Option.BALANCING}),
    "tuned": Choice({"penalty": tc.CrossValidation(folds=2, n_lambdas=2, min_ratio=0.5)}),
    "refit": Choice({"refit": True}),
    "sum": Choice({"constraint": "sum"}),
    "plugin": Choice({"variance": "plugin"}),
    "unpenalized": Choice({"unpenalized": [0]}),
    "indicator": Choice({"missing": "indicator"}),
    "float32": Choice({"dtype": torch.float32}),
    # The other choices of a function, and the known probabilities, are written for two arms.
    "three arms": Choice({"treatment": DATA["t"] + DATA["z"], "function": tc.fit_effects}, {Option.MANY_ARMS}),
}
# For each function, the choices for which the function has no keyword or its result has no method.
ABSENT = {
    "fit_mean": {"among", "missing_outcomes", "projection", "att", "ate", "sample"},
    "fit_propensity": {"missing_outcomes", "sensitivity", "projection", "att", "ate", "sample"},
    "fit_late": {"among", "target", "overlap", "missing_outcomes", "sensitivity", "projection", "att", "ate", "sample"},
    "fit_subgroups": {"sensitivity", "projection"},
    "fit_survival": {"sensitivity", "projection", "sample"},
}
ABSENT["knots"] = ABSENT["fit_did"] = ABSENT["pairs"] = ABSENT["cross-sections"] = ABSENT["fit_late"]
for absent in ABSENT.values():
    if "sensitivity" in absent:
        absent |= {"unequal limits", "rosenbaum", "worst case"}
ABSENT["known"] = ABSENT["earlier"] = {"three arms"}
PAIRS = [
    (first, second)
    for first, second in itertools.combinations(CHOICES, 2)
    if not CHOICES[first].keywords.keys() & CHOICES[second].keywords and second not in ABSENT.get(first, ())
]


@pytest.fixture(scope="module")
def group():
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield dist.group.WORLD
    dist.destroy_process_group()


def run(group, function=tc.fit_effects, then=None, outcome="y", **keywords):
    data = DATA.assign(high=DATA["y"] > 0.5, binary=1.0 * (DATA["y"] > 0.5))
    if function is tc.fit_did:  # Each unit, like each cluster, is two consecutive rows.
        data = data.assign(on=data["half"] * data["t"], first=(2.0 * data["t"]).replace(0, np.nan))
    call = {"covariates": NAMES, "penalty": 0.25, "search": False} | keywords
    roles = {
        tc.fit_mean: {"outcome": data[outcome].mask(data["t"] == 0)},
        tc.fit_propensity: {"treatment": "t"},
        tc.fit_late: {"outcome": outcome, "treatment": "t", "instrument": "z"},
        tc.fit_subgroups: {"outcome": outcome, "treatment": "t", "by": "half"},
        tc.fit_did: {"outcome": outcome, "unit": "g", "time": "half", "treatment": "on"},
        tc.fit_survival: {"time": np.exp(-data["y"] / 2), "status": ~MISSING, "treatment": "t", "horizons": 1},
    }.get(function, {"outcome": outcome, "treatment": "t"})
    if "unit" in call:
        roles = {"outcome": outcome, "time": data["half"] + 1, "first_treated": "first"}
    if "missing_outcomes" in call and "outcome" in roles:
        roles["outcome"] = data[outcome].mask(MISSING)
    if "process_group" in call:
        call["process_group"] = group
    if call.get("propensity") == "earlier":
        shared = {key: call[key] for key in ("sample_weights", "among") if key in call}
        arms = "z" if function is tc.fit_late else "t"
        call["propensity"] = tc.fit_propensity(data, treatment=arms, covariates=NAMES, penalty=0.1, **shared)
    fit = function(data, **roles | call)
    return fit if then is None else then(fit)


def refusal(first, second):
    options = CHOICES[first].options | CHOICES[second].options
    return next((pair for pair in REFUSALS if options.issuperset(pair)), None)


def pair_with_marks(first, second):
    """Mark the many supported pairs as slow. Unsupported pairs stay quick."""
    return pytest.param(first, second, marks=[] if refusal(first, second) else [pytest.mark.slow])


@pytest.mark.parametrize(("first", "second"), [pair_with_marks(*pair) for pair in PAIRS])
def test_a_pair_of_options_works_or_is_rejected_before_fitting(first, second, group, monkeypatch):
    keywords = CHOICES[first].keywords | CHOICES[second].keywords
    if (pair := refusal(first, second)) is None:
        result = run(group, **keywords)
        assert not re.search(r"\b(nan|inf)\b", repr(result))
        assert all(np.isfinite(table).all() for table in numbers(result))
        return
    if "then" not in keywords:
        monkeypatch.setattr("torchcal.analyses.steps.run_learners", run_learners_stub(keywords))
    with pytest.raises(tc.DataError, match=re.escape(f"{pair[0].value} doesn't support {pair[1].value}.")):
        run(group, **keywords)


def run_learners_stub(keywords):
    """A stub for `run_learners`, the first slow step, which a rejected call must not reach."""
    allowed = iter([True] if keywords.get("propensity") == "earlier" else [])
    return lambda prepared, _: (
        prepared.study if next(allowed, False) else pytest.fail("The slow steps began before the call was rejected.")
    )


def numbers(result):
    if isinstance(result, pd.DataFrame):
        return [result.to_numpy()]
    if isinstance(result, tc.Estimates):
        return [result.estimate.numpy(), result.std_error.log().numpy()]
    if isinstance(result, tc.Fit):
        return [result.weights().to_numpy(), *(n for item in result._main_estimates().values() for n in numbers(item))]
    if isinstance(result, tc.SubgroupFit):
        return numbers(result.differences())
    if isinstance(result, tc.DidFit):
        return numbers(result.att())
    if isinstance(result, tc.Projection):
        return numbers(result.coefficients())
    return [table.to_numpy() for table in result._tables().values()]


def test_every_unsupported_pair_and_every_keyword_is_tried():
    assert {refusal(*pair) for pair in PAIRS} == {None, *REFUSALS}
    tried = {keyword for choice in CHOICES.values() for keyword in choice.keywords}
    assert tc.Options.__annotations__.keys() - tried == {"seed", "device", "progress", "tolerance"}


def test_a_fit_with_a_target_cannot_be_passed_as_propensity():
    earlier = tc.fit_propensity(DATA, treatment="t", covariates=NAMES, target="overlap", penalty=0.1)
    with pytest.raises(tc.DataError, match="an earlier fit doesn't support target="):
        tc.fit_effects(DATA, outcome="y", treatment="t", covariates=NAMES, propensity=earlier)


def test_the_manual_lists_every_unsupported_pair():
    page = (ROOT / "docs" / "limits.md").read_text().replace("`", "").split("## What doesn't go together")[1]
    rows = [f"| {a.value} | {b.value} | {why.replace('{arm!r}', '…')} |" for (a, b), why in REFUSALS.items()]
    assert re.findall(r"^\|.*", page, re.MULTILINE)[2:] == rows
