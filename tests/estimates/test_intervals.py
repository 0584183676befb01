"""Intervals and tests in small samples, against the exact methods that they generalize and by quick simulations."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from support import PANEL, TIMES, simulate, simulate_instrument, simulate_panel, simulate_times

import torchcal as tc
from torchcal.inference import Functional, Sample, calibrate, debias, regress

ROLES = {"outcome": "y", "treatment": "t"}
QUICK = {"penalty": 0.03, "search": False}
LIMITS = ["conf_low", "conf_high"]
DATA = simulate(300, 3, arms=3).assign(g=np.arange(300) // 20, half=np.arange(300) % 2)
RARE, COSTS = DATA.assign(y=1.0 * (DATA["y"] > 2.2)), DATA.assign(y=np.exp(DATA["y"]))


def mean_of(values, **options):
    return tc.Estimates.from_scores(np.array(values, dtype=float), **options)


def wilson(events, n, critical):
    """The proportions whose score statistic equals the critical value, from the quadratic's roots."""
    share = events / n
    return np.sort(np.roots([1 + critical**2 / n, -2 * share - critical**2 / n, share**2]))


def test_the_mean_of_equal_rows_or_clusters_has_students_interval():
    values = np.linspace(-1, 3, 9)
    expected = stats.ttest_1samp(values, 0)
    within = np.tile([-0.3, 0.1, 0.2], 9)
    for mean in mean_of(values), mean_of(values.repeat(3) + within, clusters=np.arange(27) // 3):
        row = mean.tidy(level=0.9).iloc[0]
        assert row[[*LIMITS, "p_value"]].tolist() == pytest.approx(
            [*expected.confidence_interval(0.9), expected.pvalue]
        )
        assert "Student's t with 8 degrees of freedom" in repr(mean)


def test_the_joint_test_of_means_is_hotellings():
    n, q = 20, 4
    values = np.random.default_rng(0).uniform(-1, 1.4, (n, q))
    t_squared = n * values.mean(0) @ np.linalg.solve(np.cov(values.T), values.mean(0))
    test = mean_of(values).joint_test()
    assert test == pytest.approx(
        (t_squared * n / (n - 1), q, stats.f.sf(t_squared * (n - q) / ((n - 1) * q), q, n - q))
    )
    assert test.reference == "F with 4 and 16 df"
    mixed = mean_of(values).contrast(np.random.default_rng(1).normal(size=(6, q)))
    assert mixed.joint_test() == pytest.approx(test)


def test_more_terms_than_rows_are_tested_by_the_largest_t():
    means = mean_of(np.random.default_rng(0).normal(size=(10, 25)))
    table, test = means.tidy(), means.joint_test()
    largest = table.loc[table["p_value"].idxmin()]
    assert test == pytest.approx((largest.statistic**2, 25, 1 - (1 - largest.p_value) ** 25))
    assert "the largest of 25 t statistics" in repr(test)


@pytest.mark.parametrize("events", [0, 3, 50, 198, 200])
def test_a_proportion_has_wilsons_limits(events):
    limits = mean_of(np.arange(200) < events).confint()[0]
    # As in Student's interval, the estimated mean costs one row. A variance of 0 needs no such correction.
    n, critical = (199, stats.t.isf(0.025, 199)) if 0 < events < 200 else (200, stats.norm.isf(0.025))
    assert limits.tolist() == pytest.approx(wilson(events * n / 200, n, critical), abs=1e-9)


@pytest.mark.parametrize("is_mirrored", [False, True])
def test_simultaneous_intervals_cover_twenty_very_rare_risks(is_mirrored):
    # Each column expects 0.05 events, which is below Wilson's lower limit after one event.
    n, k, risk = 500, 20, 1e-4
    # The columns have from 1 to 4 events, on different rows.
    outcomes = (np.arange(n)[:, None] - 10 * np.arange(k)) % n <= np.arange(k) % 4
    low, high = mean_of(outcomes ^ is_mirrored).confint(joint=True)[:4].numpy().T
    misses = (abs(is_mirrored - risk) < low) | (abs(is_mirrored - risk) > high)
    assert 0 < k * stats.binom.pmf([1, 2, 3, 4], n, risk) @ misses < 0.05


@pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")
@pytest.mark.parametrize("family", ["auto", "gaussian"])
@pytest.mark.parametrize("events", [(40, 12), (15, 0)])
def test_a_risk_difference_without_covariates_is_close_to_newcombes(events, family):
    outcome = np.concatenate([np.arange(500) < count for count in events])
    fit = tc.fit_effects(
        outcome=1.0 * outcome, treatment=np.arange(1000) // 500, covariates=np.ones((1000, 0)), family=family
    )
    risks = np.divide(events, 500)
    (low0, high0), (low1, high1) = (wilson(count, 500, 1.96) - risk for count, risk in zip(events, risks, strict=True))
    distances = fit.ate().confint()[0] - (risks[1] - risks[0])
    assert distances.tolist() == pytest.approx([-np.hypot(low1, high0), np.hypot(high1, low0)], rel=0.02)


def test_events_in_light_rows_alone_do_not_give_a_narrow_interval():
    # Five rows hold half the weight and have no event, so the sandwich variance all but ignores them.
    weight, outcome = np.r_[np.full(5, 100.0), np.ones(500)], np.arange(505) >= 485
    mean = mean_of(outcome, sample_weights=weight)
    normal_high = float(mean.estimate + 1.96 * mean.std_error)
    assert normal_high < 0.04 and 0.25 < float(mean.confint()[0, 1]) < 0.7


def test_the_interval_of_a_skewed_outcome_extends_towards_the_long_tail():
    costs = np.random.default_rng(0).lognormal(size=60)
    mean, mirrored = mean_of(costs), mean_of(-costs)
    below, above = ((mean.confint()[0] - mean.estimate).abs() / mean.std_error).tolist()
    assert 1.96 < below < 2.2 and above > 1.15 * below and "a correction for skew" in repr(mean)
    torch.testing.assert_close(mirrored.confint(), -mean.confint().flip(1))


def test_one_outlier_stretches_the_interval_by_a_half_at_most():
    mean = mean_of(np.r_[np.linspace(-1, 1, 199), 500])
    assert float((mean.confint()[0, 1] - mean.estimate) / mean.std_error) == pytest.approx(
        1.5 * stats.t.isf(0.025, 4), rel=0.01
    )
    for null in 5, 12, 40:
        p_value = (mean - null).tidy()["p_value"].item()
        assert float(mean.confint(level=1 - p_value)[0, 1]) == pytest.approx(null)


@pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")
@pytest.mark.parametrize("events", [800, 1000])
def test_an_arm_whose_every_row_has_the_event_still_has_uncertainty(events):
    treated = np.arange(1010) < 10
    outcome, x = np.arange(1010) < 10 + events, np.random.default_rng(0).normal(size=(1010, 1))
    risks = tc.fit_effects(
        outcome=outcome, treatment=treated, covariates=x, family="gaussian", **QUICK | {"penalty": 9}
    ).means()
    assert float(risks.pairwise().confint().diff()) > 0.27
    assert float(risks.risk_ratio().confint().log().diff()) == pytest.approx(3.92 * (2 * 12 / 14**3) ** 0.5, rel=0.05)


def test_a_column_of_scores_has_the_same_interval_beside_any_other():
    rng = np.random.default_rng(0)
    events, other, is_member = np.arange(500) < 2, rng.normal(size=500), np.arange(500) < 3
    torch.testing.assert_close(mean_of(np.c_[events, other])[0].confint(), mean_of(events).confint())
    unused = mean_of(np.r_[events, 9], sample_weights=np.arange(501) < 500)
    torch.testing.assert_close(unused.confint(), mean_of(events).confint())
    members = 1.0 * np.c_[is_member, ~is_member]
    both, alone = (mean_of(other[:, None] * columns, denominator=columns) for columns in (members, members[:, :1]))
    torch.testing.assert_close(both[0].confint(), alone.confint())


def test_a_function_that_fails_near_the_estimates_can_still_be_applied():
    assert mean_of(np.full(32, 2)).transform(lambda means: means[means >= 2]).confint().tolist() == [[2, 2]]


def lognormal_rows(rng):
    return mean_of(rng.lognormal(size=60) - np.exp(0.5))


def unequal_clusters(rng):
    clusters = np.repeat(np.arange(8), [2, 3, 5, 8, 12, 20, 30, 60])
    return mean_of(rng.normal(size=8)[clusters] + rng.normal(size=len(clusters)), clusters=clusters)


def uneven_events(rng):
    return mean_of(rng.random(400) < 0.03, sample_weights=rng.lognormal(size=400)) - 0.03


@pytest.mark.parametrize("draw", [lognormal_rows, unequal_clusters, uneven_events])
def test_intervals_cover_where_the_normal_ones_do_not(draw):
    rng = np.random.default_rng(0)
    runs = pd.concat([draw(rng).tidy() for _ in range(400)])
    assert (runs["statistic"].abs() > 1.96).mean() > 0.075 > (runs["conf_low"] * runs["conf_high"] > 0).mean()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")
@pytest.mark.parametrize("leads", [7, 23])
def test_pre_trends_seldom_rejects_parallel_trends_in_a_long_panel_of_few_units(leads):
    unit, time = np.divmod(np.arange(50 * (leads + 2)), leads + 2)
    roles = {"unit": unit, "time": time, "first_treated": np.where(unit < 20, leads + 1, np.nan)}
    outcomes = np.random.default_rng(0).normal(size=(150, len(unit)))
    assert 0 < np.mean([tc.fit_did(outcome=y, **roles).pre_trends().p_value < 0.05 for y in outcomes]) <= 0.09


@pytest.mark.parametrize("leads", [4, 23])
def test_pre_trends_detects_a_drift_that_no_single_period_shows(leads):
    unit, time = np.divmod(np.arange(50 * (leads + 2)), leads + 2)
    outcome = 2 * (unit < 20) * time / leads + np.random.default_rng(0).normal(size=len(unit))
    fit = tc.fit_did(outcome=outcome, unit=unit, time=time, first_treated=np.where(unit < 20, leads + 1, np.nan))
    leads_alone = fit.att("event")[:leads].joint_test()
    assert fit.pre_trends().p_value < 0.01
    assert leads_alone.p_value > 0.2 if leads == 23 else fit.pre_trends() == pytest.approx(leads_alone)


def estimates_of_every_kind(**options):
    options |= QUICK
    risks, costs = (tc.fit_effects(data, **ROLES, covariates=["x0", "x1"], **options) for data in (RARE, COSTS))
    clustered = tc.fit_subgroups(DATA, **ROLES, covariates=["x0"], by="half", clusters="g", **options)
    survival = tc.fit_survival(simulate_times(), **TIMES, covariates=["x0"], **options)
    return {
        "risk differences": risks.means().pairwise(),
        "a shifted risk": risks.means() - 0.2,
        "risk ratios": risks.means().risk_ratio(),
        "odds ratios": risks.means(1).odds_ratio(),
        "risks in the sample": risks.att(sample=True),
        "weighting alone": risks.ate(estimator="ipw"),
        "costs": costs.means() - 9,
        "a function of costs": costs.means().transform(lambda means: means[2] / means[1] - 2),
        "slopes": costs.projection(["x0"]).coefficients(),
        "subgroups": clustered.differences(),
        "late": tc.fit_late(simulate_instrument(300), **ROLES, instrument="z", **options).late(),
        "panel": tc.fit_did(simulate_panel(60), **PANEL, **options).att("event"),
        "survival": survival.ate(),
        "mean time": survival.restricted_mean().pairwise(),
    }


@pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")
def test_every_p_value_is_the_level_at_which_the_interval_reaches_the_null():
    for name, estimates in estimates_of_every_kind().items():
        null = 1 if name.endswith("ratios") else 0
        for j, (_, row) in enumerate(estimates.tidy().iterrows()):
            if row.p_value > 1e-6:
                limits = estimates.confint(level=1 - row.p_value)[j]
                assert float((limits - null).abs().min()) < 1e-6 * row.std_error, name
            assert estimates[j].joint_test().p_value == pytest.approx(row.p_value), name
            assert row.conf_high - row.conf_low > 3.85 * row.std_error, name
        assert (estimates.confint(joint=True).diff() >= estimates.confint().diff()).all(), name


@pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")
def test_the_plugin_variance_keeps_normal_intervals_and_chi_squared_tests():
    for name, estimates in estimates_of_every_kind(variance="plugin").items():
        table, test = estimates.tidy(), estimates.joint_test()
        np.testing.assert_allclose(table["p_value"], stats.chi2.sf(table["statistic"] ** 2, 1), err_msg=name)
        if not name.endswith("ratios"):
            np.testing.assert_allclose(
                table[LIMITS].T, stats.norm.interval(0.95, table["estimate"], table["std_error"])
            )
        assert (test.p_value, test.reference) == (pytest.approx(stats.chi2.sf(test.statistic, test.df)), "chi-squared")
        assert "Intervals and p-values" not in repr(estimates)


@pytest.mark.parametrize("data", [RARE, COSTS], ids=["risks", "costs"])
def test_a_term_has_one_interval_however_it_is_computed(data):
    fit = tc.fit_effects(data, **ROLES, covariates=["x0", "x1"], clusters="g", **QUICK)
    means, ate = fit.means(), fit.ate()[0]
    stacked = tc.stack([fit.att(), ate, mean_of(data["x0"].to_numpy(), clusters=data["g"])])
    both = means.transform(lambda m: [m[1] - m[0], m[1] / m[0]])
    for same in means[1] - means[0], -fit.ate(1)[0], (1e100 * ate + 1) / 1e100, stacked[2], both[0]:
        torch.testing.assert_close(same.confint(), ate.confint(), rtol=1e-9, atol=0)
    torch.testing.assert_close(means.risk_ratio()[0].confint().log(), both[1].transform(torch.log).confint())


def test_a_subgroup_has_the_interval_of_its_own_fit():
    fit = tc.fit_subgroups(COSTS, **ROLES, covariates=["x0"], by="half", clusters="g", **QUICK)
    torch.testing.assert_close(fit.ate().confint()[2:], fit.fits[1].ate().confint())


@pytest.mark.parametrize("data", [RARE, COSTS], ids=["risks", "costs"])
def test_an_estimator_of_ones_own_gets_the_intervals_of_the_built_in_one(data):
    data = data[data["t"] > 0]
    family, sample = "binomial" if data["y"].max() == 1 else "gaussian", Sample(data[["x0", "x1"]])
    weights = [calibrate(sample, Functional(data["t"] == arm), link="logit", penalty=0) for arm in (1, 2)]
    first, second = (debias(regress(each, data["y"], family=family, penalty=0)) for each in weights)
    built_in = tc.fit_effects(data, **ROLES, covariates=["x0", "x1"], penalty=0, search=False).ate()
    torch.testing.assert_close((second - first).confint(), built_in.confint(), rtol=1e-4, atol=0)


def test_a_large_sample_has_nearly_normal_intervals_and_its_summary_says_nothing_of_them():
    data = simulate(20_000, 2)
    for outcome in data["y"], data["y"] > 0:
        fit = tc.fit_effects(data.assign(y=outcome), **ROLES, penalty=0, search=False)
        assert float(fit.ate().confint().diff() / fit.ate().std_error) == pytest.approx(3.92, rel=0.002)
        assert "Intervals and p-values" not in repr(fit)


@pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")
def test_every_summary_names_its_reference_distribution():
    few = {"clusters": "g", **QUICK}
    effects = tc.fit_effects(DATA, **ROLES, covariates=["x0"], **few)
    subgroups = tc.fit_subgroups(DATA, **ROLES, covariates=["x0"], by="half", **few)
    panel = tc.fit_did(simulate_panel(60), **PANEL, clusters="g")
    for result in effects, effects.sensitivity(1.2), effects.projection(["x0"]), subgroups, panel:
        assert "Intervals and p-values use Student's t with" in repr(result)
    assert "(by F with 2 and" in " ".join(repr(subgroups).split())


def test_bounds_and_robust_sets_use_the_same_reference_distribution():
    fit = tc.fit_effects(RARE, **ROLES, covariates=["x0"], **QUICK)
    np.testing.assert_allclose(fit.sensitivity(1).ate()[LIMITS], fit.ate().confint())
    np.testing.assert_allclose(
        fit.sensitivity(1).ate(level=0.3, side="lower")["conf_low"], fit.ate().confint(level=0.4)[:, 1]
    )
    # With perfect compliance the LATE is the instrument's effect, and Fieller's set is Student's interval.
    data = pd.DataFrame({"z": np.arange(20) % 2, "y": np.linspace(0, 1, 20)})
    late = tc.fit_late(data.assign(t=data["z"]), **ROLES, instrument="z", covariates=[])
    assert late.robust_confint().intervals[0] == pytest.approx(late.late().confint()[0].tolist())


def test_the_survival_band_is_the_risks_simultaneous_intervals():
    fit = tc.fit_survival(simulate_times(), **TIMES, covariates=["x0"], **QUICK)
    curves = fit.curves()
    at_every_time = tc.fit_survival(
        simulate_times(), **TIMES | {"horizons": curves["time"].unique()}, covariates=["x0"], **QUICK
    )
    np.testing.assert_allclose(curves[LIMITS], at_every_time.risk().confint(joint=True), atol=1e-3)
    assert curves[LIMITS].stack().between(0, 1).all()
