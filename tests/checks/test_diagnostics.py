"""Every warning has a stable code, which is in the manual, in `diagnostics` and in saved files."""

import ast
import re

import numpy as np
import pytest
from support import PANEL, ROOT, TIMES, codes, simulate, simulate_instrument, simulate_panel, simulate_times

import torchcal as tc
from torchcal.storage import warning_codes

ROLES, QUICK = {"outcome": "y", "treatment": "t"}, {"penalty": 0.05, "search": False}
DATA = simulate(200).assign(g=np.arange(200) % 6)
FITS = {
    "effects": lambda: tc.fit_effects(DATA, **ROLES, clusters=DATA["g"] % 3, **QUICK),
    "subgroups": lambda: tc.fit_subgroups(DATA, **ROLES, by=DATA["g"] < 3, clusters="g", **QUICK),
    "projection": lambda: tc.fit_effects(DATA, **ROLES, **QUICK).projection("0 + x0"),
    "late": lambda: tc.fit_late(simulate_instrument(200, strength=0.3), **ROLES, instrument="z", **QUICK),
    "panel": lambda: tc.fit_did(simulate_panel(40), **PANEL),
    "survival": lambda: tc.fit_survival(simulate_times(), **TIMES | {"horizons": 0.01}, covariates=[], **QUICK),
}


def codes_in_source():
    """Each code and its warning class, from every place that builds a `Concern`."""
    for path in (ROOT / "torchcal").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "Concern" and path.parent.name != "storage":
                yield ast.literal_eval(node.args[1]), node.args[0].id


def test_the_manual_lists_every_code_with_its_class_cause_and_remedy():
    rows = re.findall(r"^\| `(\w+)` \| `(\w+)` \| .+ \| .+ \|$", (ROOT / "docs" / "warnings.md").read_text(), re.M)
    assert set(rows) == {*codes_in_source(), ("unclassified", "TorchcalWarning")}
    assert len(dict(rows)) == len(rows) and set(warning_codes._PATTERNS) <= set(dict(rows))


@pytest.mark.parametrize("make", FITS.values(), ids=FITS)
def test_diagnostics_match_the_warnings_that_were_issued_and_survive_saving(make, tmp_path):
    with pytest.warns(tc.TorchcalWarning) as caught:
        fit = make()
    assert fit.diagnostics == tuple(tc.Diagnostic(w.message.code, w.category, str(w.message)) for w in caught)
    assert fit.warnings == tuple(diagnostic.message for diagnostic in fit.diagnostics)
    fit.save(tmp_path / "fit")
    assert tc.load(tmp_path / "fit").diagnostics == fit.diagnostics


@pytest.mark.parametrize(
    ("file", "code"),
    [("version3-did", "small_cohorts"), ("version3-projection", "sparse_modifier")],
)
def test_the_warnings_in_older_files_get_their_codes(file, code):
    found = codes(tc.load(ROOT / "tests" / "fixtures" / f"{file}.pt"))
    assert code in found and "unclassified" not in found
