"""Simulation studies of missing outcomes, target populations, projections and sharp bounds.

Each study's function performs one run. The covariates are independent standard normals, of which four matter. The true
values are computed by quadrature. A design's argument `wrong` names its misspecified working models.
"""

import functools

import formulaic
import numpy as np
import pandas as pd
from intervals import margins
from numpy.polynomial import hermite_e
from scipy import special

import torchcal as tc

# The bias check changes no estimate, so most designs turn it off to save time.
ROLES = {"outcome": "y", "treatment": "t", "search": False}
SEARCH = {"off": False, "check": None, "on": True}
# The means of the first four covariates in the target population.
TARGET_SHIFT = np.array([0.4, -0.3, 0.2, 0])


def true_propensity(x, nonlinear_propensity=False):
    """Return the true probability of treatment."""
    logit = x[:, :4] @ [0.6, -0.4, 0.2, 0.1]
    if nonlinear_propensity:
        logit += np.tanh(x[:, 0] * x[:, 1]) + np.cos(2 * x[:, 0])
    return special.expit(logit)


def has_nonlinear_outcome(wrong):
    return wrong in ("outcome", "both")


def effect(x, wrong):
    """Return each row's true treatment effect."""
    effects = 1 + 0.5 * x[:, 0] + 0.25 * x[:, 2]
    if has_nonlinear_outcome(wrong):
        effects += 0.25 * (x[:, 0] ** 2 - 1)
    return effects


def sample(rng, n, p, wrong, trial=False, nonlinear_propensity=False):
    """Simulate covariates, a treatment `t` and a continuous outcome `y`. In a `trial`, the treatment is randomized."""
    x = rng.standard_normal((n, p))
    t = (rng.random(n) < (0.5 if trial else true_propensity(x, nonlinear_propensity))).astype(int)
    base = x[:, :4] @ [1, 0.5, 0.5, 0.5]
    if has_nonlinear_outcome(wrong):
        base += 0.5 * (x[:, 0] ** 2 + x[:, 1] * x[:, 2])
    return pd.DataFrame(x).add_prefix("x").assign(t=t, y=base + t * effect(x, wrong) + rng.standard_normal(n))


@functools.cache
def quadrature(count=16, dimensions=4):
    """Return Gauss-Hermite points and weights that integrate over standard normal covariates."""
    points, weights = hermite_e.hermegauss(count)
    grid = np.indices([count] * dimensions).reshape(dimensions, -1).T
    return points[grid], (weights / weights.sum())[grid].prod(1)


def records(estimates, truths, **labels):
    """Return each term's estimation error, adjusted standard error and interval."""
    return [
        labels | {"term": term, "error": value - truth, "adjusted": std_error, "margins": pair}
        for term, value, std_error, pair, truth in zip(
            estimates.terms,
            estimates.estimate.tolist(),
            estimates.std_error.tolist(),
            margins(estimates),
            truths,
            strict=True,
        )
    ]


def warns_of_bias(result):
    return any(text.startswith("Probable bias") for text in result.warnings)


def average_effect(data, truth, seed, search, **options):
    """Fit the data, and return one record of the ATE and of whether the fit warned of bias."""
    fit = tc.fit_effects(data, **ROLES | {"search": SEARCH[search]}, **options, seed=seed)
    return records(fit.ate(), [truth], warned=warns_of_bias(fit))


def missing_outcomes(seed, p, wrong, mechanism, search, n=1_000):
    """Estimate an ATE of 1 when about a quarter of the outcomes are missing.

    With "one step", the probability of being in an arm with an observed outcome is logistic, as the propensity model
    assumes. With "two steps", the treatment and the missingness are each logistic, and their product is not.
    """
    rng = np.random.default_rng(seed)
    data = sample(rng, n, p, wrong)
    if mechanism == "one step":
        treated = data["t"] == 1
        x = data.to_numpy()
        logit = special.logit(true_propensity(x)) * np.where(treated, 1, -1)
        missing = rng.random(n) > special.expit(logit - np.where(treated, 0.8, 0.3)) / special.expit(logit)
    else:
        missing = rng.random(n) < special.expit(
            -1.4 + 0.8 * data["t"] * data["x0"] + 0.3 * data["x1"] + 0.3 * data["t"]
        )
    return average_effect(data.assign(y=data["y"].mask(missing)), 1, seed, search, missing_outcomes="weight")


def another_population(seed, p, wrong, study, search, n=1_000):
    """Estimate the ATE in a target population of 500 rows, whose covariates have different means from the study's.

    The propensity model assumes that the odds of the target against an arm are log-linear, which holds only in a trial.
    """
    rng = np.random.default_rng(seed)
    data = sample(rng, n, p, wrong, trial=study == "trial")
    target = pd.DataFrame(rng.standard_normal((n // 2, p)) + np.pad(TARGET_SHIFT, (0, p - 4))).add_prefix("x")
    x, weight = quadrature()
    return average_effect(data, weight @ effect(x + TARGET_SHIFT, wrong), seed, search, target=target)


def known_probabilities(seed, p, wrong, question, search, n=1_000):
    """Estimate an effect with known treatment probabilities, which are not logistic.

    The probability of a missing outcome, or of being in the target population, is logistic.
    """
    rng = np.random.default_rng(seed)
    x, weight = quadrature()
    data = sample(rng, n, p, wrong, nonlinear_propensity=True)
    options = {"propensity": true_propensity(data.to_numpy(), nonlinear_propensity=True)}
    if question == "another population":
        target = pd.DataFrame(rng.standard_normal((n // 2, p)) + np.pad(TARGET_SHIFT, (0, p - 4))).add_prefix("x")
        return average_effect(data, weight @ effect(x + TARGET_SHIFT, wrong), seed, search, **options, target=target)
    missing = rng.random(n) < special.expit(-1.4 + 0.8 * data["t"] * data["x0"] + 0.3 * data["x1"] + 0.3 * data["t"])
    data = data.assign(y=data["y"].mask(missing))
    options |= {"missing_outcomes": "weight"}
    if question == "missing outcomes":
        return average_effect(data, 1, seed, search, **options)
    truth = np.average(effect(x, wrong), weights=weight * true_propensity(x, nonlinear_propensity=True))
    return records(tc.fit_effects(data, **ROLES, **options, among=1, seed=seed).att(), [truth])


def overlap_population(seed, p, wrong, design, n=1_000):
    """Estimate the ATE in the overlap population.

    In the two "steep" designs, a quarter of the rows have a probability under 1% of being in one of the arms.
    """
    rng = np.random.default_rng(seed)
    if design == "moderate":
        data = sample(rng, n, p, wrong)
        x, weight = quadrature()
        truth = np.average(effect(x, wrong), weights=weight * true_propensity(x) * (1 - true_propensity(x)))
    else:
        x = rng.normal(size=(n, p))
        t = rng.binomial(1, special.expit(4 * x[:, 0]))
        if design == "steep, 0/1 outcome":
            y = rng.binomial(1, special.expit(-2.5 + 2 * x[:, 0]))
            truth = 0
        else:
            # The effect rises on both sides of the region of overlap, so an error in the width of the overlap weights'
            # tilting function biases the estimate.
            y = x[:, 0] + t * (x[:, 0] + x[:, 0] ** 2) + rng.standard_normal(n)
            grid = np.linspace(-8, 8, 4_001)
            truth = np.average(grid**2, weights=np.exp(-(grid**2) / 2) / np.cosh(2 * grid) ** 2)
        data = pd.DataFrame(x).add_prefix("x").assign(t=t, y=y)
    return average_effect(data, truth, seed, "off", target="overlap")


def projection(seed, p, wrong, search, n=1_000):
    """Project the effect on x0 and a 0/1 modifier, and compare with least squares on the fit's own AIPW scores."""
    data = sample(np.random.default_rng(seed), n, p, wrong, nonlinear_propensity=wrong == "propensity")
    if wrong == "outcome, no polynomial":
        # A projection balances the squares of its modifiers, and squares can't make up for these omitted terms.
        data["y"] += np.logaddexp(0, 2 * data["x0"]) + data["x1"] * np.tanh(2 * data["x0"]) + data["x3"].abs()
    modifiers = pd.DataFrame({"x0": data["x0"], "x2 > 0": data["x2"] > 0}, dtype=float)
    fit = tc.fit_effects(data, **ROLES | {"search": SEARCH[search]}, seed=seed)
    jump = 0.5 * np.sqrt(2 / np.pi)
    truths = [1 - jump / 2, 0.5, jump]
    projected = fit.projection(modifiers)
    rows = records(projected.coefficients(), truths, method="projection", warned=warns_of_bias(projected))

    basis = np.column_stack([np.ones(n), modifiers])
    scores = fit._aipw.scores
    plain, adjusted = (
        scores(fit._strata.membership, None, adjusted=kind).diff()[:, 0].numpy() for kind in (False, True)
    )
    pseudoinverse = np.linalg.pinv(basis)
    std_errors = np.linalg.norm(pseudoinverse * (adjusted - basis @ pseudoinverse @ adjusted), axis=1)
    return rows + [
        row
        | {"method": "scores alone", "search": "off", "error": value - truth, "adjusted": std_error, "margins": None}
        for row, value, std_error, truth in zip(rows, pseudoinverse @ plain, std_errors, truths, strict=True)
    ]


def hidden_slope(seed, search, n=2_000):
    """Estimate the effect's slope in x0 when both models omit the product x1 x2.

    The product is balanced on average, but not at either end of x0, so only the slope is biased.
    """
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, 10))
    t = rng.binomial(1, special.expit(0.4 * x[:, 3] + np.tanh(x[:, 0]) * np.tanh(2 * x[:, 1] * x[:, 2])))
    y = t * (1 + 0.5 * x[:, 0]) + x[:, 3] + x[:, 1] * x[:, 2] + rng.standard_normal(n)
    data = pd.DataFrame(x).add_prefix("x").assign(t=t, y=y)
    projected = tc.fit_effects(data, **ROLES | {"search": SEARCH[search]}, seed=seed).projection(["x0"])
    return records(projected.coefficients(), [1, 0.5], warned=warns_of_bias(projected))[1:]


AGES = {
    "normal": lambda rng, n: rng.normal(50, 10, n),
    "uniform": lambda rng, n: rng.uniform(20, 80, n),
    "skewed": lambda rng, n: 18 + rng.gamma(3, 8, n),
}


def curve(seed, age, basis, n=3_000):
    """Project a constant effect of 1 on a spline in age, and compare with least squares on the true model.

    Both methods use the same spline basis.
    """
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"age": AGES[age](rng, n), "x": rng.standard_normal(n)})
    data["t"] = t = rng.binomial(1, special.expit(0.5 * data["x"]))
    data["y"] = t + data["x"] + data["age"] / 20 + rng.standard_normal(n)
    projected = tc.fit_effects(data, **ROLES | {"search": None}, seed=seed).projection(basis, data)
    points = data["age"].argsort().to_numpy()[np.linspace(0, n - 1, 101).astype(int)]
    predicted = projected.predict(data.iloc[points]).tidy()
    terms = formulaic.model_matrix(basis, data).to_numpy()
    slopes = np.linalg.lstsq(np.column_stack([terms * t[:, None], terms, data["x"]]), data["y"], rcond=None)[0]
    errors = {"projection": predicted["estimate"] - 1, "least squares": terms[points] @ slopes[: terms.shape[1]] - 1}
    row = {f"{name}, within": np.mean(error[1:-1] ** 2) for name, error in errors.items()}
    row |= {f"{name}, largest": np.abs(error).max() for name, error in errors.items()}
    return [
        row
        | {
            "cover": ((predicted["conf_low"] < 1) & (predicted["conf_high"] > 1)).mean(),
            "warned": warns_of_bias(projected),
        }
    ]


def event_probability(x, arm):
    return special.expit(-0.5 + 0.5 * arm + x[:, :4] @ [1, 0.5, 0.5, 0.5])


def three_arm_propensities(x):
    return special.softmax(x[:, :4] @ [[0, 0.5, -0.2], [0, -0.3, 0.4], [0, 0.2, 0], [0, 0, 0.2]], axis=1)


def survey(rng, n, p):
    """Simulate three arms and a 0/1 outcome, in clusters of five. The sample weights undo a shift in x0."""
    cluster = np.arange(n) // 5
    normal = (rng.standard_normal((n // 5, p + 1))[cluster] + rng.standard_normal((n, p + 1))) / np.sqrt(2)
    x = normal[:, :p] - 0.3 * np.eye(p)[0]
    uniform = special.ndtr(normal[:, p])
    t = (rng.random((n, 1)) > three_arm_propensities(x).cumsum(1)[:, :2]).sum(1)
    columns = {"t": t, "y": (uniform < event_probability(x, t)).astype(float), "w": np.exp(0.3 * x[:, 0]), "g": cluster}
    return pd.DataFrame(x).add_prefix("x").assign(**columns)


def three_arm_survey(seed, question, n=1_500, p=20):
    """Estimate the last arm's effect in a `survey`, for one kind of analysis. No default was chosen on this design."""
    rng = np.random.default_rng(seed)
    x, weight = quadrature()
    data = survey(rng, n, p)
    options = ROLES | {"sample_weights": "w", "clusters": "g", "seed": seed}
    if question == "missing outcomes":
        missing = rng.random(n) < special.expit(-1.5 + 0.5 * data["x1"] + 0.2 * data["t"])
        data = data.assign(y=data["y"].mask(missing))
        options |= {"missing_outcomes": "weight"}
    elif question == "another population":
        target = pd.DataFrame(rng.standard_normal((n // 3, p)) + np.pad(TARGET_SHIFT, (0, p - 4))).add_prefix("x")
        x = x + TARGET_SHIFT
        options |= {"target": target}
    elif question == "overlap population":
        weight = weight / (1 / three_arm_propensities(x)).sum(1)
        options |= {"target": "overlap"}
    fit = tc.fit_effects(data, **options)
    effects = event_probability(x, 2) - event_probability(x, 0)
    if question != "projection":
        return records(fit.ate().contrast([0, 1], ["2 - 0"]), [np.average(effects, weights=weight)])
    coefficients = fit.projection(["x0", "x1"]).coefficients()
    return records(
        coefficients.contrast(np.eye(6)[3:], coefficients.terms[3:]),
        np.r_[weight @ effects, weight * effects @ x[:, :2]],
    )


def binary_sample(seed, n, p):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, p))
    t = rng.binomial(1, true_propensity(x))
    return pd.DataFrame(x).add_prefix("x").assign(t=t, y=rng.binomial(1, event_probability(x, t)))


@functools.cache
def true_bounds(odds_ratio):
    """Return the true sharp lower and upper bounds on the ATE in `binary_sample`."""
    x, weight = quadrature(24)
    arm_bounds = []
    for arm, arm_probability in ((0, 1 - true_propensity(x)), (1, true_propensity(x))):
        risk = event_probability(x, arm)
        low = np.maximum(risk / odds_ratio, 1 - odds_ratio * (1 - risk))
        high = np.minimum(odds_ratio * risk, 1 - (1 - risk) / odds_ratio)
        arm_bounds.append([weight @ (arm_probability * risk + (1 - arm_probability) * other) for other in (low, high)])
    return arm_bounds[1][0] - arm_bounds[0][1], arm_bounds[1][1] - arm_bounds[0][0]


def sharp_bounds(seed, n, p):
    """Estimate the sharp bounds on the ATE at an odds ratio of 4, for an outcome that follows a logistic model."""
    fit = tc.fit_effects(binary_sample(seed, n, p), **ROLES, seed=seed)
    row = fit.sensitivity(4, sharp=True).ate().iloc[0]
    lower, upper = true_bounds(4)
    covers = bool(row["conf_low"] <= lower and upper <= row["conf_high"])
    return [{"lower": row["lower"] - lower, "upper": row["upper"] - upper, "covers": covers}]


def with_check_and_search(design):
    """Return two versions of a design in which a plain fit is biased: with the bias check, and with the term search."""
    return [design | {"search": search} for search in ("check", "on")]


MODELS = [{"p": p, "wrong": wrong} for p in (10, 200) for wrong in ("neither", "outcome")]
STUDIES = {
    missing_outcomes: [
        *(design | {"mechanism": "one step", "search": "off"} for design in MODELS),
        {"p": 200, "wrong": "propensity", "mechanism": "two steps", "search": "off"},
        *with_check_and_search({"p": 10, "wrong": "both", "mechanism": "two steps"}),
    ],
    another_population: [
        *(design | {"study": "trial", "search": "off"} for design in MODELS),
        {"p": 200, "wrong": "propensity", "study": "confounded", "search": "off"},
        *with_check_and_search({"p": 10, "wrong": "both", "study": "confounded"}),
    ],
    known_probabilities: [
        *(
            design | {"question": name, "search": "off"}
            for name in ("missing outcomes", "missing outcomes, ATT", "another population")
            for design in MODELS
        ),
        *with_check_and_search({"p": 200, "wrong": "outcome", "question": "missing outcomes"}),
    ],
    overlap_population: [
        *(design | {"design": "moderate"} for design in MODELS),
        {"p": 5, "wrong": "neither", "design": "steep, 0/1 outcome"},
        *({"p": p, "wrong": "outcome", "design": "steep, curved effect"} for p in (5, 200)),
    ],
    projection: [
        design | {"search": "check"}
        for design in (*MODELS, *({"p": 200, "wrong": wrong} for wrong in ("propensity", "outcome, no polynomial")))
    ],
    hidden_slope: with_check_and_search({}),
    curve: [{"age": age, "basis": basis} for age in AGES for basis in ("bs(age, df=4)", "bs(age, df=7)")],
    three_arm_survey: [
        {"question": name} for name in ("missing outcomes", "another population", "overlap population", "projection")
    ],
    sharp_bounds: [{"n": 500, "p": 10}, {"n": 1_000, "p": 200}, {"n": 40_000, "p": 10}],
}
