"""Rubin's rules."""

import numpy as np
import pytest
import torch
from scipy import stats
from support import simulate, with_normal_intervals

import torchcal as tc


@pytest.fixture(scope="module")
def fits():
    """Five imputations of a covariate, with three arms, sample weights and clusters."""
    data, rng = simulate(300, 3, arms=3), np.random.default_rng(1)
    data = data.assign(y=data["y"] + 5, w=rng.uniform(0.5, 2, 300), g=np.arange(300) // 3)
    imputations = [data.assign(x0=data["x0"].where(data.index % 4 > 0, rng.normal(size=300))) for _ in range(5)]
    options = {"outcome": "y", "treatment": "t", "sample_weights": "w", "clusters": "g", "penalty": 0, "search": False}
    return [tc.fit_effects(each, **options) for each in imputations]


def test_pooling_matches_a_worked_example():
    # Estimates 1, 2 and 3, each with variance 2: the between-imputation variance is 1,
    # the total variance is 2 + 4/3, r = 2/3 and df = 2 (1 + 3/2)².
    imputations = [
        tc.Estimates.from_scores(torch.tensor([mean - 2, mean + 2.0], dtype=torch.float64), variance="plugin")
        for mean in (1, 2, 3)
    ]
    row = tc.pool(imputations).tidy(level=0.9).iloc[0]
    std_error = (10 / 3) ** 0.5
    assert row[["estimate", "std_error", "df"]].tolist() == pytest.approx([2, std_error, 12.5])
    assert row["fmi"] == pytest.approx((2 / 3 + 2 / 15.5) / (5 / 3))
    assert row[["conf_low", "conf_high"]].tolist() == pytest.approx(stats.t.interval(0.9, 12.5, 2, std_error))
    assert row["p_value"] == pytest.approx(2 * stats.t.sf(2 / std_error, 12.5))


def test_fits_are_pooled_term_by_term(fits):
    values, std_errors = (
        np.array([getattr(fit.ate(), name).tolist() for fit in fits]) for name in ("estimate", "std_error")
    )
    pooled = tc.pool(fit.ate() for fit in fits)
    assert pooled.terms == ("1 - 0", "2 - 0") and "5 imputations" in repr(pooled)
    assert pooled.estimate.tolist() == pytest.approx(values.mean(0))
    assert pooled.std_error.tolist() == pytest.approx(np.sqrt((std_errors**2).mean(0) + 1.2 * values.var(0, ddof=1)))


def test_ratios_are_pooled_on_the_log_scale(fits):
    ratios = [fit.means().risk_ratio() for fit in fits]
    logs = tc.pool([each.transform(torch.log, each.terms) for each in ratios])
    torch.testing.assert_close(tc.pool(ratios).confint(), logs.confint().exp())
    assert tc.pool(ratios).tidy()["p_value"].tolist() == pytest.approx(logs.tidy()["p_value"].tolist())


@pytest.mark.parametrize("variance", ["adjusted", "plugin"])
def test_equal_imputations_lose_no_information(variance):
    data = simulate(300, 3, arms=3)
    for outcome in np.exp(data["y"]), data["y"] > 2:
        ate = tc.fit_effects(data.assign(y=outcome), outcome="y", treatment="t", penalty=0.05, variance=variance).ate()
        pooled = tc.pool([ate] * 3)
        np.testing.assert_allclose(pooled.tidy().iloc[:, :6], ate.tidy(), rtol=1e-9)
        assert pooled.joint_test() == pytest.approx(ate.joint_test())
        assert (pooled.tidy()["fmi"] == 0).all() and np.isinf(pooled.tidy()["df"]).all() == (variance == "plugin")


def test_a_pooled_risk_stays_in_its_range():
    risks = [tc.Estimates.from_scores(1.0 * (np.arange(100) < events)) for events in (0, 1, 1, 3, 1)]
    assert tc.pool(risks).confint()[0, 0] == pytest.approx(0, abs=1e-12)
    assert tc.pool([1 - risk for risk in risks]).confint()[0, 1] == pytest.approx(1, abs=1e-12)


def test_pooled_degrees_of_freedom_are_fewer_than_those_of_a_complete_small_sample():
    signs = torch.tensor([-1.0, 1.0] * 5, dtype=torch.float64)
    row = tc.pool([tc.Estimates.from_scores(mean + signs) for mean in (0.5, 0.6, 0.7)]).tidy().iloc[0]
    between = 4 / 3 * 0.01
    share = between / (0.1 + between)
    df = 1 / (share**2 / 2 + 1 / (9 * (1 - share)))
    limits = stats.t.interval(0.95, df, 0.6, (1 / 9 + between) ** 0.5)
    assert row[["df", "conf_low", "conf_high"]].tolist() == pytest.approx([df, *limits])


@pytest.mark.parametrize(
    ("choose", "message"),
    [
        (lambda a, b: [a.ate(), b.ate(reference=1)], "position 1 have the terms"),
        (lambda a, b: [a.ate()], "2 imputations or more"),
        (lambda a, b: a.ate(), "2 imputations or more"),
        (lambda a, b: [a, b], "list of Estimates"),
        (lambda a, b: [a.ate(), b.ate(estimator="regression")], "no standard error"),
    ],
)
def test_inputs_that_cannot_be_pooled_are_rejected(fits, choose, message):
    with pytest.raises(tc.DataError, match=message):
        tc.pool(choose(*fits[:2]))


def test_estimates_of_different_estimands_are_rejected(tmp_path):
    data = (
        simulate(300, 3).eval("y = 1 * (y > y.median())").assign(z=lambda d: d["t"].where(d.index % 5 > 0, 1 - d["t"]))
    )
    options = {"outcome": "y", "treatment": "t", "covariates": ["x0", "x1"], "penalty": 0, "search": False}

    def fit(frame=data, **changes):
        return tc.fit_effects(frame, **options | changes)

    plain = fit()
    plain.projection(["x0"]).save(tmp_path / "line")
    projection, late = tc.load(tmp_path / "line").coefficients(), tc.fit_late(data, instrument="z", **options)
    by = [tc.fit_subgroups(data.assign(a=data["x2"] > 0, b=data.index % 2 > 0), by=key, **options) for key in "ab"]
    mismatched_pairs = [
        ("population", plain.ate(), plain.att()),
        ("population", plain.means(0), plain.means(1)),
        ("population", plain.ate(), fit(target="overlap").ate()),
        ("population", plain.means(), late.means()),
        ("population", projection, fit(among=1).projection(["x0"]).coefficients()),
        ("scale", plain.means().risk_ratio(), plain.means().odds_ratio()),
        ("event", plain.ate(), fit(event=0).ate()),
        ("treatment", plain.ate(), fit(treatment="z").ate()),
        ("inference", plain.ate(), plain.ate(sample=True)),
        ("effect", projection, plain.projection(["x0"], reference=1).coefficients()),
        ("grouping", by[0].ate(), by[1].ate()),
    ]
    for aspect, *pair in mismatched_pairs:
        with pytest.raises(tc.DataError, match=f"their {aspect} is"):
            tc.pool(pair)
    same_estimand = [plain.att(), fit(among=1).att(), fit(data.astype({"y": bool}), event=True).att(estimator="ipw")]
    assert tc.pool(same_estimand).imputations == 3


@pytest.mark.parametrize("count", [3, 5])
def test_the_joint_test_is_d1(fits, count):
    default = [fit.ate().transform(lambda effect: effect - torch.tensor([1, 2])) for fit in fits[:count]]
    imputations = [with_normal_intervals(estimates) for estimates in default]
    values, within = (
        np.array([s.estimate.tolist() for s in imputations]),
        np.mean([s.vcov().numpy() for s in imputations], axis=0),
    )
    r = (1 + 1 / count) * np.trace(np.linalg.solve(within, np.cov(values.T))) / 2
    d1 = values.mean(0) @ np.linalg.solve(within, values.mean(0)) / (2 + 2 * r)
    df = {3: 3 * (1 + 1 / r) ** 2, 5: 4 + 4 * (1 + 0.75 / r) ** 2}[count]
    assert tc.pool(imputations).joint_test() == pytest.approx((2 * d1, 2, stats.f.sf(d1, 2, df)))
    assert stats.f.sf(d1, 2, df) < tc.pool(default).joint_test().p_value < 1.3 * stats.f.sf(d1, 2, df)
    repeated = tc.pool([each.contrast([[1, 0], [0, 1], [1, -1]]) for each in imputations])
    assert repeated.joint_test() == pytest.approx(tc.pool(imputations).joint_test())
    assert tc.pool([imputations[0]] * count).joint_test() == pytest.approx(imputations[0].joint_test())


@pytest.mark.filterwarnings("error::torchcal.TorchcalWarning")
def test_estimates_that_are_far_apart_get_a_warning(fits):
    tc.pool([fit.ate() for fit in fits])
    data = simulate(600, 2).eval("y = y + 2 * t * x1")
    options = {"outcome": "y", "treatment": "t", "penalty": 0, "search": False}
    projection = tc.fit_effects(data, **options).projection(["x1"])
    groups = tc.fit_subgroups(data, **options, by=data["x1"] > 0).fits.values()
    for estimates in [projection.predict([[at]]) for at in (-1, 1)], [fit.ate() for fit in groups]:
        with pytest.warns(tc.TorchcalWarning, match="of different things"):
            tc.pool(estimates)
