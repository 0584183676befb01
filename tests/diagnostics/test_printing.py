"""A printed estimate has the digits that its standard error supports, and `tidy()` has them all."""

import math

import pytest
import torch
from matplotlib import pyplot
from support import simulate

import torchcal as tc
from torchcal.diagnostics.summary import format_to_std_error


@pytest.mark.parametrize(
    ("value", "std_error", "text"),
    [
        (15793.4, 806.4, "15,793"),
        (1442.2, 806.4, "1,442"),
        (3.44159, 0.487, "3.44"),
        (3.4, 0.0996, "3.40"),
        (1234.56789, 0.0012, "1,234.5679"),
        (-0.0004, 0.3, "0.00"),
        (1.23456e-9, 2e-11, "1.235e-09"),
        (1.23456e15, 2e13, "1.235e+15"),
        (0.123456, math.nan, "0.1235"),
        (2.0, 0.0, "2"),
        (-math.inf, 0.3, "-inf"),
    ],
)
def test_a_value_is_rounded_to_match_its_standard_error(value, std_error, text):
    assert format_to_std_error(value, std_error) == text


def test_each_row_is_rounded_by_its_own_standard_error():
    # Four scores of m ± 2 s have the mean m and the standard error s.
    signs = torch.tensor([[-1.0], [1], [-1], [1]], dtype=torch.float64)
    scores = signs.new_tensor([15793.4, 0.031234]) + 2 * signs * signs.new_tensor([806.4, 0.02])
    estimates = tc.Estimates.from_scores(scores, ["large", "small"], variance="plugin")
    assert [line.split() for line in str(estimates).splitlines()[1:]] == [
        ["large", "15,793", "806", "19.59", "<0.001", "14,213", "17,374"],
        ["small", "0.031", "0.020", "1.56", "0.118", "-0.008", "0.070"],
    ]
    assert "&lt;0.001" in estimates._repr_html_()
    assert estimates.tidy()["estimate"].tolist() == pytest.approx([15793.4, 0.031234], rel=1e-12)


def test_every_result_prints_integer_arm_labels_and_short_p_values():
    data = simulate(n=2400, p=2).eval("y = y + 2 * t * x1").astype({"t": float})
    options = {"outcome": "y", "treatment": "t", "penalty": 0.02, "search": False}
    fit, groups = tc.fit_effects(data, **options), tc.fit_subgroups(data, by=data["x1"] > 0, **options)
    for result in (fit, groups, fit.projection("x1"), fit.sensitivity(1.5), tc.pool([fit.ate()] * 2)):
        for text in (str(result), result._repr_html_()):
            assert ("1 - 0" in text or "t = 1 vs 0" in text) and "1.0 - 0.0" not in text and "1.0 vs" not in text
    assert "p < 0.001" in str(groups) and "p < 0.001" in str(fit.projection("x1"))
    assert f" {(data['t'] == 1).sum():,} " in str(fit)
    assert fit.ate().terms == ("1.0 - 0.0",) and 0 < fit.ate().tidy()["p_value"].item() < 1e-20
    assert fit.ate().contrast({"1 - 0": 2}).estimate == 2 * fit.ate().estimate


def test_only_plots_of_effects_have_a_no_effect_line_whatever_the_terms_are_called():
    data = simulate()
    data["t"] = data["t"].map({0: "0 - 9", 1: "10 - 19"})
    fit = tc.fit_effects(data, outcome="y", treatment="t", penalty=0)
    lines = [len(item.plot().lines) - 1 for item in (fit.means(), fit.ate(), fit.means().contrast([1, -1], ["gain"]))]
    pyplot.close("all")
    assert lines == [0, 1, 1]
