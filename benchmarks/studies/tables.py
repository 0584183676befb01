"""Turns finished runs into the tables of docs/studies.md."""

import extensions
import numpy as np
import pandas as pd
import papers
import published
import questions
import unfinished
from runner import results
from scipy import stats

HEADER = """# Simulation studies

`python benchmarks/studies` writes this page. [Accuracy](accuracy.md) says what they show, and how they were run.

"Plug-in" and "adjusted" are the two variances, from the same fits. "±" is one Monte Carlo standard error. A star marks
a figure that differs from the paper's by more than three Monte Carlo errors of the difference. "Wider" is the mean
ratio of the adjusted interval's width to the plug-in one's.
"""


def markdown(rows):
    table = pd.DataFrame(rows).astype(str)
    lines = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def completed(study):
    """The records of the runs that gave a result, and a sentence that counts the runs."""
    runs = results(study)
    failed = runs["failure"].notna() if "failure" in runs else pd.Series(False, runs.index)
    errors = f", less {failed.sum()} in all that raised an error" if failed.any() else ""
    return runs[~failed], f"{runs['seed'].nunique():,} runs of each design{errors}."


def beside(value, error, paper, paper_error, digits=3):
    """Our figure with its Monte Carlo error, and the paper's. The paper's rounding counts as error too."""
    apart = abs(value - paper) > 3 * np.sqrt(error**2 + paper_error**2 + 100.0**-digits / 12)
    return f"{value:.3f} ± {error:.3f}{' *' * bool(apart)}", f"{paper:.{digits}f}"


def rate(hits):
    return hits.mean(), np.sqrt(hits.mean() * (1 - hits.mean()) / len(hits))


def rate_beside(hits, paper, paper_runs):
    return beside(*rate(hits), paper, np.sqrt(paper * (1 - paper) / paper_runs))


def bias_beside(errors, paper, paper_deviation):
    return beside(errors.mean(), errors.sem(), paper, paper_deviation / 1000**0.5)


def rate_alone(hits):
    return "{:.3f} ± {:.3f}".format(*rate(hits))


def bias_alone(errors):
    return f"{errors.mean():.3f} ± {errors.sem():.3f}"


def covers(runs, variance):
    return runs["error"].abs() <= stats.norm.ppf(0.975) * runs[variance]


def interval_columns(runs):
    return {
        "SE, plug-in": f"{runs['plugin'].mean():.3f}",
        "SE, adjusted": f"{runs['adjusted'].mean():.3f}",
        "cover, adjusted": rate_alone(covers(runs, "adjusted")),
        "wider": f"{(runs['adjusted'] / runs['plugin']).mean():.2f}",
    }


def against_paper(study, figures, keys):
    runs, count = completed(study)
    rows = []
    for key, cell in runs.groupby([*keys, "method", "term"]):
        bias, deviation, coverage = figures[key]
        row = dict(zip([*keys, "method", "term"], key, strict=True))
        row["bias"], row["bias, paper"] = bias_beside(cell["error"], bias, deviation)
        row |= {"SD": f"{cell['error'].std():.3f}", "SD, paper": f"{deviation:.3f}"}
        row["cover, plug-in"], row["cover, paper"] = rate_beside(covers(cell, "plugin"), coverage, 1000)
        rows.append(row | interval_columns(cell))
    return f"{count} Intervals are at 95%.\n\n{markdown(rows)}"


def unfinished_lasso(study):
    runs, count = completed(study)
    rows = []
    for (design, p, term), cells in runs.groupby(["design", "p", "term"]):
        bias, deviation, coverage = published.MULTI_VALUED[design, p, "likelihood", term]
        biases, coverages = {"bias, paper": f"{bias:.3f}"}, {"cover, paper": f"{coverage:.3f}"}
        for sweeps in unfinished.SWEEPS:
            cell = cells[cells["sweeps"] == sweeps]
            biases[f"bias, {sweeps}"] = bias_beside(cell["error"], bias, deviation)[0]
            coverages[f"cover, {sweeps}"] = rate_beside(covers(cell, "plugin"), coverage, 1000)[0]
        rows.append({"design": design, "p": p, "term": term} | biases | coverages)
    caption = "The paper's RMLs, and the same estimator after 20, 2 and 1 sweeps of coordinate descent."
    return f"{count} {caption} Intervals are plug-in, at 95%.\n\n{markdown(rows)}"


def bound_hits(runs, variance):
    """Whether the lower and the upper 95% limit, and so the 90% interval, cover the sharp bounds."""
    reach = stats.norm.ppf(0.95) * np.array(runs[variance].tolist())
    lower, upper = runs["lower"] <= reach[:, 0], runs["upper"] >= -reach[:, 1]
    return {"lower 95%": lower, "upper 95%": upper, "90%": lower & upper}


def sensitivity(study):
    runs, count = completed(study)
    rows = []
    for (design, standardize, method, ratio), cell in runs.groupby(["design", "standardize", "method", "term"]):
        row = {"design": design + ", raw" * (not standardize), "method": method, "Λ": ratio}
        row["bias, lower and upper"] = f"{cell['lower'].mean():.3f}, {cell['upper'].mean():.3f}"
        row["SD"] = f"{cell['lower'].std():.3f}, {cell['upper'].std():.3f}"
        errors = {variance: np.array(cell[variance].tolist()) for variance in ("plugin", "adjusted")}
        row["SE, plug-in"] = "{:.3f}, {:.3f}".format(*errors["plugin"].mean(0))
        for (name, hits), paper in zip(
            bound_hits(cell, "plugin").items(), published.SENSITIVITY[design, method, ratio], strict=True
        ):
            row[f"{name}, plug-in"], row[f"{name}, paper"] = rate_beside(hits, paper, 500)
        row["adjusted: lower, upper, 90%"] = ", ".join(
            f"{hits.mean():.3f}" for hits in bound_hits(cell, "adjusted").values()
        )
        rows.append(row | {"wider": f"{(errors['adjusted'] / errors['plugin']).mean():.2f}"})
    return f'{count} "Raw" leaves the transformed covariates unstandardized.\n\n{markdown(rows)}'


def propensity(study):
    runs, count = completed(study)
    rows = {}
    for (correct, outcome, method, p), cell in runs.groupby(["correct", "term", "method", "p"]):
        squares = cell["error"] ** 2
        error, paper = squares.sem() / (2 * squares.mean() ** 0.5), published.PROPENSITY[correct, p, method, outcome]
        # The paper's own error is taken to be the same share of its figure, for its 1,000 runs.
        paper_error = error * paper / squares.mean() ** 0.5 * (len(cell) / 1000) ** 0.5
        row = rows.setdefault(
            (correct, outcome, method), {"model": "right" if correct else "wrong", "outcome": outcome, "method": method}
        )
        row[f"p = {p}"] = "{} ({})".format(*beside(squares.mean() ** 0.5, error, paper, paper_error, 2))
    caption = "Root mean squared errors of the weighted mean at n = 800, with the paper's in brackets."
    return f"{count} {caption}\n\n{markdown(list(rows.values()))}"


def learned(study):
    runs, count = completed(study)
    rows = [
        {
            "design": design,
            "method": method,
            "runs": len(cell),
            "bias": bias_alone(cell["error"]),
            "RMSE": f"{(cell['error'] ** 2).mean() ** 0.5:.3f}",
            "SE": f"{cell['adjusted'].mean():.3f}",
            "cover": rate_alone(covers(cell, "adjusted")),
            "seconds": f"{cell['seconds'].median():.2f}",
        }
        for (design, method), cell in runs.groupby(["design", "method"])
    ]
    method = "Intervals are at 95%, and times are medians on one thread. The smooth score is off."
    return f"Up to {count} {method}\n\n{markdown(rows)}"


def weak_instrument(study):
    runs, count = completed(study)
    row = {"median first-stage F": f"{runs['F'].median():.2f}"}
    for name, column in {
        "cover, robust set": "robust",
        "cover, Wald interval": "wald",
        "robust set is bounded": "bounded",
    }.items():
        row[name] = rate_alone(runs[column].astype(bool))
    return f"{count}\n\n{markdown([row])}"


def without_paper(study, keys):
    runs, count = completed(study)
    rows = [
        dict(zip(keys, key, strict=True))
        | {"bias": bias_alone(cell["error"]), "SD": f"{cell['error'].std():.3f}"}
        | {"cover, plug-in": rate_alone(covers(cell, "plugin"))}
        | interval_columns(cell)
        for key, cell in runs.groupby(keys)
    ]
    return f"{count} Intervals are at 95%.\n\n{markdown(rows)}"


def question(study, keys):
    """The default variance alone. A design that ran the check also has the share of its runs that warned of bias."""
    runs, count = completed(study)
    rows = []
    for key, cell in runs.groupby(keys):
        row = dict(zip(keys, key, strict=True))
        row |= {"bias": bias_alone(cell["error"]), "SD": f"{cell['error'].std():.3f}"}
        row |= {"SE": f"{cell['adjusted'].mean():.3f}", "cover": rate_alone(covers(cell, "adjusted"))}
        if "search" in keys:
            row["BiasWarning"] = "" if row["search"] == "off" else f"{cell['warned'].mean():.2f}"
        rows.append(row)
    return f"{count} Intervals are at 95%.\n\n{markdown(rows)}"


def curve(study):
    runs, count = completed(study)
    methods = "projection", "least squares"
    rows = [
        {"age": age, "basis": f"`{basis}`"}
        | {f"RMSE, {name}": f"{cell[f'{name}, within'].mean() ** 0.5:.3f}" for name in methods}
        | {f"largest, {name}": f"{cell[f'{name}, largest'].median():.2f}" for name in methods}
        | {"cover": f"{cell['cover'].mean():.3f}", "BiasWarning": f"{cell['warned'].mean():.2f}"}
        for (age, basis), cell in runs.groupby(["age", "basis"])
    ]
    text = "The RMSE is over age's 99 percentiles. The largest error takes in both ends too, and is the runs' median."
    return f"{count} {text}\n\n{markdown(rows)}"


def sharp_bounds(study):
    rows = [
        {
            "n": f"{n:,}",
            "p": p,
            "runs": len(cell),
            "bias, lower": bias_alone(cell["lower"]),
            "bias, upper": bias_alone(cell["upper"]),
            "largest error": f"{cell[['lower', 'upper']].abs().max(axis=None):.3f}",
            "cover": rate_alone(cell["covers"].astype(bool)),
        }
        for (n, p), cell in completed(study)[0].groupby(["n", "p"])
    ]
    truth = "The true bounds on the ATE at Λ = 4 are {:.3f} and {:.3f}.".format(*questions.true_bounds(4))
    return f"{truth} A 95% interval covers if it holds both.\n\n{markdown(rows)}"


# Each section's study, the function that makes its text, and that function's other arguments.
SECTIONS = {
    "Model-assisted paper": (
        papers.model_assisted,
        against_paper,
        published.MODEL_ASSISTED,
        ["design", "configuration"],
    ),
    "Multi-valued paper": (papers.multi_valued, against_paper, published.MULTI_VALUED, ["design", "p"]),
    "An unfinished Lasso": (unfinished.unfinished_lasso, unfinished_lasso),
    "LATE paper": (papers.late, against_paper, published.LATE, ["design", "p"]),
    "Sensitivity paper": (papers.sensitivity, sensitivity),
    "Propensity paper": (papers.propensity, propensity),
    "ATT and counts": (extensions.other_estimands, without_paper, ["family", "term", "method"]),
    "Sample weights and clusters": (extensions.sampling, without_paper, ["design", "method"]),
    "A weak instrument": (extensions.weak_instrument, weak_instrument),
    "Learned feature maps": (extensions.learned, learned),
    "A learned map with the search": (extensions.both_learners, question, ["design"]),
    "Lost outcomes": (questions.lost_outcomes, question, ["losses", "wrong", "p", "search"]),
    "Another population": (questions.another_population, question, ["study", "wrong", "p", "search"]),
    "Known probabilities": (questions.known_probabilities, question, ["question", "wrong", "p", "search"]),
    "The overlap population": (questions.overlap_population, question, ["design", "wrong", "p"]),
    "Projection": (questions.projection, question, ["wrong", "p", "term", "method", "search"]),
    "A slope that both models miss": (questions.hidden_slope, question, ["search"]),
    "A spline's curve": (questions.curve, curve),
    "Three arms, sample weights and clusters": (questions.all_together, question, ["question", "term"]),
    "Sharp bounds": (questions.sharp_bounds, sharp_bounds),
}


def page(studies, earlier):
    """The page with the sections of these `studies` made afresh, and the others as in its `earlier` text."""
    texts = dict(section.strip().split("\n\n", 1) for section in earlier.split("\n## ")[1:])
    texts |= {title: text(study, *more) for title, (study, text, *more) in SECTIONS.items() if study in studies}
    return "\n".join([HEADER, *(f"## {title}\n\n{texts[title]}\n" for title in SECTIONS if title in texts)])
