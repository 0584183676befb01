"""Difference-in-differences with gaps, changing weights and cross-sections, and the averages and plot of any panel."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from simulated_device import simulated
from support import PANEL, ROOT, SHARED, assert_same, codes, message, needs_shared, shared_data, simulate_panel

import torchcal as tc
from torchcal.inference import Functional, Sample, calibrate, debias, regress

DATA, NAMES = simulate_panel(400), ["x0", "x1"]
RNG = np.random.default_rng(5)
DATA["v"] = RNG.uniform(0.3, 3, len(DATA))
GAPS = DATA[RNG.random(len(DATA)) > 0.2]
MPDTA = {"outcome": "lemp", "time": "year", "first_treated": "first.treat", "variance": "plugin"}
PAIRS, CROSS_SECTIONS = {"unbalanced": "pairs"}, {"unit": None}
CELLS = [(3, 2, 1), (3, 3, 2), (3, 4, 2), (4, 2, 1), (4, 3, 2), (4, 4, 3)]


def fit(data=DATA, **options):
    return tc.fit_did(data, **PANEL | {"covariates": NAMES, "penalty": 0, "search": False} | options)


def peers(name):
    return json.loads((SHARED / "reference" / "peers.json").read_text())[name]


def assert_matches(estimates, expected):
    np.testing.assert_allclose(estimates.tidy()[["estimate", "std_error"]], np.reshape(expected, (-1, 2)), atol=2e-8)


@needs_shared
def test_repeated_cross_sections_match_r():
    expected = peers("repeated cross-sections")
    result = tc.fit_did(shared_data("mpdta.csv").query("(countyreal + 3 * year) % 10 != 0"), **MPDTA)
    assert len(result.index) == 2_221 and result.att("event").terms == tuple(expected["event"])
    assert_matches(result.att(), expected["simple"])
    assert_matches(result.att("event"), [*expected["event"].values()])


@needs_shared
def test_the_overall_averages_match_r():
    expected, result = peers("overall averages"), tc.fit_did(shared_data("mpdta.csv"), unit="countyreal", **MPDTA)
    for by in "event", "cohort", "time":
        assert_matches(result.att(by, overall=True), expected[by])
    assert_matches(result.att("event", window=(0, 2), overall=True), expected["event, from 0 to 2"])


@pytest.mark.parametrize(
    ("data", "options"),
    [(GAPS, PAIRS), (GAPS, PAIRS | {"sample_weights": "v", "clusters": "g"}), (DATA, {"sample_weights": "v"})],
)
@pytest.mark.parametrize("controls", ["never", "not_yet"])
def test_a_cell_is_the_att_of_its_pairs_under_the_weights_of_its_earlier_period(data, options, controls):
    result = fit(data, controls=controls, **options)
    shared = {key: value for key, value in options.items() if key != "unbalanced"}
    for j, (cohort, time, base) in enumerate(CELLS):
        earlier = data[data["time"] == base].set_index("unit")
        pairs = earlier.assign(y=data[data["time"] == time].set_index("unit")["y"] - earlier["y"]).dropna()
        is_control = (pairs["first"] == 0) | ((pairs["first"] > time) & (controls == "not_yet"))
        pairs = pairs[is_control | (pairs["first"] == cohort)].eval("t = first == @cohort")
        expected = tc.fit_effects(pairs, outcome="y", treatment="t", among=True, covariates=NAMES, penalty=0, **shared)
        assert_same(result.att("cell")[j], expected.att())
        if controls == "never":
            weights = (expected.weights() * ~pairs["t"]).reindex(result.index, fill_value=0)
            column = next(name for name in result.weights() if f"for {cohort} " in name and str(time) in name[17:])
            np.testing.assert_allclose(result.weights()[column], weights, atol=1e-5)


@pytest.mark.parametrize(("data", "options"), [(GAPS, PAIRS), (GAPS, CROSS_SECTIONS), (DATA, {})])
def test_the_standard_error_of_an_average_is_the_infinitesimal_jackknifes(data, options):
    result = fit(data, covariates=None, variance="plugin", sample_weights="v", clusters="g", **options)
    factors = torch.ones(data["g"].max() + 1, dtype=torch.float64, requires_grad=True)
    weight, y = factors[data["g"].tolist()] * torch.tensor(data["v"].to_numpy()), torch.tensor(data["y"].to_numpy())

    def change(cohort, time, base):
        rows = data.reset_index(drop=True).reset_index().query("first == @cohort")
        if "unit" in options:
            later, earlier = (rows["index"][rows["time"] == period].to_list() for period in (time, base))
            return weight[later] @ y[later] / weight[later].sum() - weight[earlier] @ y[earlier] / weight[earlier].sum()
        pairs = rows.pivot(index="unit", columns="time", values="index")[[time, base]].dropna().astype(int)
        later, earlier = pairs[time].to_list(), pairs[base].to_list()
        return weight[earlier] @ (y[later] - y[earlier]) / weight[earlier].sum()

    # A unit's size is the mean of its weights before its start, or else of all its weights.
    unit, earlier = data.index if "unit" in options else data["unit"], data["time"] < data["first"]
    counted = earlier | ~earlier.groupby(unit).transform("any")
    rows_of_unit = counted.groupby(unit).transform("sum")
    sizes = {g: weight @ torch.tensor(((data["first"] == g) * counted / rows_of_unit).to_numpy()) for g in (3, 4)}
    cells = [cell for cell in CELLS if cell[1] >= cell[0]]
    total = sum(sizes[g] * (change(g, *periods) - change(0, *periods)) for g, *periods in cells)
    average = total / sum(sizes[g] for g, *_ in cells)
    assert_matches(result.att(), [average.item(), torch.autograd.grad(average, factors)[0].norm().item()])


@pytest.mark.parametrize("base", ["varying", "universal"])
def test_a_cell_of_cross_sections_is_four_means_of_the_public_core(base):
    result = fit(GAPS, base=base, sample_weights="v", variance="plugin", **CROSS_SECTIONS)
    for cohort, time, base_period in (3, 4, 2), (4, 2, 1 if base == "varying" else 3):
        rows = GAPS[GAPS["first"].isin([0, cohort]) & GAPS["time"].isin([time, base_period])]
        sample = Sample(rows[NAMES], sample_weights=rows["v"])
        target = (rows["first"] == cohort) & (rows["time"] == max(time, base_period))
        total = 0
        for (first, period), group in rows.groupby(["first", "time"]):
            source = rows.index.isin(group.index)
            mean = sample.mean(target * rows["y"])
            if not target[source].all():
                weights = calibrate(sample, Functional(source, target), penalty=0)
                mean = debias(regress(weights, rows["y"], penalty=0), variance="plugin")
            total = total + (1 if (first == cohort) == (period == time) else -1) * mean
        assert_same(result.att("cell")[f"{cohort}: {time}"], total / sample.mean(target))


def test_cross_sections_adjust_for_a_change_in_composition():
    drift = 0.3 * DATA["time"] * (DATA["first"] > 0)
    data = DATA.assign(x2=RNG.normal(size=len(DATA)) + drift).eval("y = y + 4 * x2")
    adjusted, crude = (fit(data, covariates=names, **CROSS_SECTIONS).att() for names in ([*NAMES, "x2"], NAMES))
    assert abs(adjusted.estimate - 1) < 2 * adjusted.std_error and crude.estimate > 2


@pytest.mark.parametrize("options", [{}, {"clusters": "g", "sample_weights": "w"}, {"controls": "not_yet"}])
def test_pairs_change_nothing_in_a_balanced_panel(options):
    data = DATA[(DATA["first"] != 3) | (DATA["unit"] < 30)]
    paired, default = fit(data, **options | PAIRS), fit(data, **options)
    pd.testing.assert_frame_equal(paired.att("event").tidy(), default.att("event").tidy())
    assert "small_cohorts" in codes(paired) == codes(default)


def test_the_order_of_the_rows_does_not_matter_to_pairs():
    options = PAIRS | {"penalty": tc.CrossValidation(n_lambdas=3)}
    assert_same(fit(GAPS.sample(frac=1, random_state=0), **options).att("cell"), fit(GAPS, **options).att("cell"))


def test_neither_the_base_nor_the_weights_after_the_start_change_the_effects():
    expected = fit(GAPS, **PAIRS).att().estimate
    torch.testing.assert_close(fit(GAPS, base="universal", **PAIRS).att().estimate, expected)
    later_weights = 1 + 9 * DATA.eval("first == 3 and time >= 3")
    assert_same(fit(sample_weights=later_weights).att(), fit().att())


def test_a_panel_that_is_given_without_its_units_gets_a_warning():
    assert "each value of 'unit'" in message(fit(GAPS, **CROSS_SECTIONS), "rows_look_like_a_panel")
    numbered = DATA.assign(x0=RNG.normal(size=1600), x1=RNG.normal(size=1600)).sample(frac=1, random_state=0)
    numbered["unit"] = numbered.groupby("time").cumcount()  # A number that starts again in each survey.
    assert not codes(fit(numbered.drop(columns="w"), covariates=None, **CROSS_SECTIONS))


def test_dummies_of_the_treated_groups_are_refused_in_cross_sections():
    data = DATA.assign(state=(DATA["first"] * 10 + DATA["unit"] % 5).map("s{}".format))
    with pytest.raises(tc.DataError, match=r"'state' perfectly predicts 'first'.*clusters="):
        fit(data, covariates=["x0", "state"], penalty=None, **CROSS_SECTIONS)


def test_cross_sections_with_one_control_cluster_say_so():
    with pytest.raises(tc.DataError, match="two clusters or more"):
        fit(clusters="first", **CROSS_SECTIONS)


def test_the_bias_check_works_in_cross_sections():
    data = simulate_panel(2_500, nonlinearity=0.4)
    assert "x0" in message(fit(data, search=None, clusters="unit", **CROSS_SECTIONS), "missing_terms")


def test_dropped_units_lead_to_pairs():
    assert "unbalanced='pairs'" in message(fit(GAPS), "units_dropped")
    result = fit(GAPS, **PAIRS)
    assert not codes(result) and len(result.index) > 1.8 * len(fit(GAPS).index)


@pytest.mark.parametrize("lacking", [{"y": np.nan}, {"v": 0}])
@pytest.mark.parametrize("options", [PAIRS, CROSS_SECTIONS])
def test_a_row_with_no_outcome_or_no_weight_counts_as_absent(lacking, options):
    blanked = DATA.copy()
    blanked.loc[DATA.index.difference(GAPS.index), [*lacking]] = [*lacking.values()]
    first, second = (fit(data, sample_weights="v", **options).att("cell") for data in (blanked, GAPS))
    assert_same(first, second)


@pytest.mark.parametrize("options", [PAIRS, CROSS_SECTIONS])
@pytest.mark.parametrize("absent", [3, 0])
def test_a_cohort_that_is_absent_from_a_period_is_named(options, absent):
    result = fit(DATA.query("not (first == @absent and time == 4)"), **options)
    assert "cohort 3 in 4 against 2" in message(result, "cells_left_out") and "3: 4" not in result.att("cell").terms
    assert_same(result.att("cell")["3: 3"], fit(**options).att("cell")["3: 3"])


def test_a_cohort_that_a_balanced_panel_loses_is_named():
    result = fit(DATA.query("not (first == 3 and time == 4)"))
    assert "(most often in 4). Nothing is left of cohort 3." in message(result, "units_dropped")


def test_a_cell_with_no_pairs_is_named():
    rotating = DATA[(DATA["time"] - DATA["unit"] % 3).between(1, 2)]
    assert "Left out 1 cohort-period cell" in message(fit(rotating, **PAIRS), "cells_left_out")
    with pytest.raises(tc.DataError, match=r"No cohort is left.*cohort 3 in 3 against 2"):
        fit(DATA[DATA["time"] == 1 + DATA["unit"] % 4], **PAIRS)


def test_a_switch_that_comes_on_during_a_gap_gives_no_start():
    result = fit(GAPS.eval("on = 0 < first <= time"), first_treated=None, treatment="on", **PAIRS)
    assert "the start is unknown" in message(result, "units_dropped")
    treated = GAPS.query("0 < first <= time").groupby("unit")["time"].min()
    known = [unit for unit, time in treated.items() if ((GAPS["unit"] == unit) & (GAPS["time"] == time - 1)).any()]
    assert set(result.index) & set(treated.index) == set(known)


def test_a_cell_with_one_pair_takes_the_variance_of_the_controls():
    lone = DATA.query("first == 3")["unit"].min()
    data = DATA.query(f"not (first == 3 and time == 4 and unit != {lone})")
    result = fit(data, covariates=None, **PAIRS)
    changes = data.query("first == 0").pivot(index="unit", columns="time", values="y").diff(2, axis=1)[4]
    assert float(result.att("cell")["3: 4"].std_error) == pytest.approx(changes.std(), rel=0.02)
    assert "in some period: cohort 3 (size 1)" in message(result, "small_cohorts")


def test_cross_sections_with_one_treated_cluster_allow_for_the_clusters_shocks():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": rng.integers(40, size=6_000), "time": rng.integers(1, 3, 6_000)})
    data = data.assign(first=2 * (data["g"] == 0), x0=rng.normal(size=6_000), x1=rng.normal(size=6_000))
    data["y"] = rng.normal(size=(40, 3))[data["g"], data["time"]] + 0.3 * rng.normal(size=6_000)
    result = fit(data, clusters="g", penalty=None, **CROSS_SECTIONS)
    changes = data.groupby(["g", "time"])["y"].mean().unstack().diff(axis=1)[2]
    assert float(result.att().std_error) == pytest.approx(changes[1:].std(), rel=0.1)
    assert "cohort 2 (size 1)" in message(result, "small_cohorts")


def test_a_window_selects_event_times():
    result = fit()
    assert_same(result.att("event", window=(-1, 0)), result.att("event")[["-1", "0"]])
    assert_same(result.att(window=(-np.inf, 0)), result.att("event")["0"])
    assert_same(result.att("cell", window=(1, 5)), result.att("cell")["3: 4"])
    assert_same(result.att("event", overall=True), result.att("event").contrast({"0": 0.5, "1": 0.5}))
    assert [bar.get_center()[0] for bar in result.plot(window=(0, 1)).patches] == pytest.approx([0, 1])
    pyplot.close("all")


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ({"by": "event", "window": (5, 9)}, r"window=\(5, 9\) has no cell\. .* from -2 to 1"),
        ({"by": "event", "window": (1, 0)}, "first period first"),
        ({"by": "event", "window": (-2, -1), "overall": True}, "no cell at or after the start"),
        ({"window": 2}, "must be the first and the last"),
        ({"by": "cell", "overall": True}, "overall=True needs"),
        ({"base": "first"}, "not an option"),
    ],
)
def test_an_average_that_does_not_exist_is_refused(arguments, text):
    with pytest.raises(tc.DataError, match=text):
        fit().att(**arguments)


@pytest.mark.parametrize("anticipation", [0, 1])
@pytest.mark.parametrize("data", [DATA, DATA[(DATA["first"] != 4) | (DATA["unit"] < 20)]], ids=["large", "small"])
def test_leads_that_are_summed_from_the_base_period_are_those_of_a_universal_base(data, anticipation):
    varying, universal = (fit(data, base=base, anticipation=anticipation) for base in ("varying", "universal"))
    for by in "event", "cell":
        pd.testing.assert_frame_equal(varying.att(by, base="universal").tidy(), universal.att(by).tidy(), atol=1e-5)


def test_no_lead_is_summed_across_a_missing_cell():
    data = pd.concat([DATA, DATA.query("time == 1").assign(time=0)]).replace({"first": {0: np.nan}})
    rotating = data.query("not (first == 4 and time == 1 + unit % 2)")
    terms = fit(rotating, **PAIRS).att("cell", base="universal").terms
    assert [term for term in terms if term.startswith("4")] == ["4: 2", "4: 4"] and "3: 0" in terms


def test_a_difference_in_trends_is_a_line_in_the_plot_and_gets_a_warning():
    data = pd.DataFrame({"unit": np.repeat(range(400), 10), "time": np.tile(range(1, 11), 400)})
    data["first"] = np.where(data["unit"] < 200, 6, 0)
    data["y"] = 0.1 * (data["first"] == 6) * data["time"] + 0.1 * RNG.normal(size=4_000)
    with pytest.warns(tc.BiasWarning, match="parallel trends"):
        ax = fit(data, covariates=None).plot()
    points = np.concatenate([line.get_xydata() for line in ax.lines if line.get_marker() == "o"])
    assert len(points) == 10 and np.abs(points[:, 1] - 0.1 * (points[:, 0] + 1)).max() < 0.04
    assert [text.get_text() for text in ax.texts] == ["Treated units", *["200"] * 9]
    pyplot.close("all")


def test_a_test_that_small_cohorts_invalidate_gives_no_warning_about_trends():
    result = fit(DATA[(DATA["first"] == 0) | (DATA["unit"] < 5)], variance="plugin")
    assert result.pre_trends().p_value < 0.01 and codes(result) == {"small_cohorts"}


def test_the_plot_counts_the_pairs_behind_each_point():
    counts = GAPS.pivot(index=["first", "unit"], columns="time", values="y").notna()
    ax = fit(GAPS, **PAIRS).plot(window=(1, 1))
    assert ax.texts[1].get_text() == str((counts.loc[3][2] & counts.loc[3][4]).sum())
    pyplot.close("all")


def test_a_cohorts_table_one_and_balance_are_those_of_its_att():
    result, rows = fit(penalty=0.1), DATA.query("time == 1 and first != 3")
    expected = tc.fit_propensity(rows, treatment="first", among=4, covariates=NAMES, penalty=0.1)
    assert result.table_one().loc["Cohort 4"].to_numpy().tolist() == expected.table_one().to_numpy().tolist()
    balance = result.balance(versus="arms").tidy().loc["controls for 4"]
    np.testing.assert_allclose(balance, expected.balance(versus="arms").tidy(), atol=1e-6)


@pytest.mark.parametrize("options", [PAIRS, CROSS_SECTIONS])
def test_the_results_are_the_same_after_saving_and_on_a_device(options, tmp_path):
    data = GAPS[(GAPS["first"] != 3) | (GAPS["unit"] < 50)]
    options = options | {"sample_weights": "v", "clusters": "g", "penalty": 0.1}
    result = fit(data, **options)
    result.save(tmp_path / "fit.pt")
    with simulated() as device:
        for other in tc.load(tmp_path / "fit.pt"), fit(data, device=device, **options):
            assert str(other) == str(result) and other.table_one().equals(result.table_one())
            pd.testing.assert_frame_equal(other.weights(), result.weights(), atol=1e-5)
            tables = [item.att("event", base="universal").tidy() for item in (other, result)]
            pd.testing.assert_frame_equal(*tables, atol=1e-5)


def test_an_older_file_has_the_new_averages_and_plot_and_says_what_it_lacks():
    result = tc.load(ROOT / "tests" / "fixtures" / "version3-did.pt")
    assert result.att("cohort", overall=True).std_error > 0 and len(result.plot().texts) > 3
    for method in result.weights, result.table_one, lambda: result.balance(versus="arms"):
        with pytest.raises(tc.DataError, match="saved"):
            method()
    pyplot.close("all")
