"""The reference values, and the papers' analyses of the RHC data."""

import json

import pytest
from support import SHARED, needs_shared, shared_data

import torchcal as tc

pytestmark = needs_shared
ENTRIES = json.loads((SHARED / "reference" / "values.json").read_text()) if SHARED.is_dir() else []


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry["name"])
def test_reference_values(entry):
    fit = getattr(tc, entry["function"])(shared_data(entry["data"]), **entry["call"])
    result = fit.sensitivity(**entry["sensitivity"]) if "sensitivity" in entry else fit
    for method, terms in entry["expected"].items():
        table = getattr(result, method)()
        table = table.set_index("term") if "sensitivity" in entry else table.tidy()
        assert list(table.index) == list(terms)
        for term, expected in terms.items():
            if "sensitivity" not in entry:
                assert table.loc[term, ["estimate", "std_error"]].tolist() == pytest.approx(
                    expected, abs=0.002 * expected[1]
                )
                continue
            for column, value in expected.items():
                std_error = expected[column.removesuffix("_se") + "_se"]
                assert table.loc[term, column] == pytest.approx(value, abs=0.002 * std_error)


def fit_rhc(seed):
    return tc.fit_effects(
        shared_data("rhc.csv"),
        outcome="survived30",
        treatment="rhc",
        features=tc.nn.Interactions(min_count=46),
        penalty=tc.CrossValidation(n_lambdas=25, min_ratio=1 / 64),
        variance="plugin",
        seed=seed,
    )


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.slow
def test_rhc_analysis_matches_the_paper(seed):
    fit = fit_rhc(seed)
    assert fit.models["propensity[1]"].weight.shape == (1, 1748)
    assert fit.means().estimate.tolist() == pytest.approx([0.688, 0.635], abs=0.003)
    assert float(fit.ate().estimate) == pytest.approx(-0.053, abs=0.003)
    assert float(fit.ate().std_error) == pytest.approx(0.0125, abs=0.001)


@pytest.mark.slow
def test_rhc_bounds_match_the_paper():
    bounds = fit_rhc(0).sensitivity([1.2, 1.5]).ate()
    assert bounds["lower"].tolist() == pytest.approx([-0.111, -0.186], abs=0.015)
    assert bounds["upper"].tolist() == pytest.approx([0.003, 0.068], abs=0.015)
