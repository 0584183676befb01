"""Turns finished runs into the tables of docs/studies.md."""

import extensions
import numpy as np
import other_methods
import page_text
import pandas as pd
import papers
import published
import questions
import unfinished
from intervals import covered, recorded_margins
from runner import results
from scipy import stats


def markdown(rows):
    table = pd.DataFrame(rows).astype(str)
    lines = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def completed(study):
    """Return the records of the runs that gave a result, and a sentence that counts the runs."""
    runs = results(study)
    failed = runs["failure"].notna() if "failure" in runs else pd.Series(False, runs.index)
    errors = f", leaving out {failed.sum()} in all that raised an error" if failed.any() else ""
    return runs[~failed], f"{runs['seed'].nunique():,} runs of each design{errors}."


def format_with_paper(value, error, paper, paper_error, digits=3, own_digits=3):
    """Format a result with its Monte Carlo error, and the paper's result.

    A star marks a difference of more than three standard errors. The paper's rounding counts towards the error.
    """
    differs = abs(value - paper) > 3 * np.sqrt(error**2 + paper_error**2 + 100.0**-digits / 12)
    star = " *" if differs else ""
    return f"{value:.{own_digits}f} ± {error:.{own_digits}f}{star}", f"{paper:.{digits}f}"


def rate(hits):
    """Return the share of true values, and its Monte Carlo standard error."""
    return hits.mean(), np.sqrt(hits.mean() * (1 - hits.mean()) / len(hits))


def format_rate_with_paper(hits, paper, paper_runs):
    return format_with_paper(*rate(hits), paper, np.sqrt(paper * (1 - paper) / paper_runs))


def format_bias_with_paper(errors, paper, paper_std):
    return format_with_paper(errors.mean(), errors.sem(), paper, paper_std / 1000**0.5)


def format_rate(hits):
    return "{:.3f} ± {:.3f}".format(*rate(hits))


def format_bias(errors):
    return f"{errors.mean():.3f} ± {errors.sem():.3f}"


def covers(runs, variance):
    if variance == "adjusted":
        return covered(runs["error"], recorded_margins(runs, runs[variance]))
    return runs["error"].abs() <= stats.norm.ppf(0.975) * runs[variance]


def interval_columns(runs):
    lengths = np.diff(recorded_margins(runs, runs["adjusted"]))[:, 0]
    return {
        "SE, plug-in": f"{runs['plugin'].mean():.3f}",
        "SE, adjusted": f"{runs['adjusted'].mean():.3f}",
        "cover, adjusted": format_rate(covers(runs, "adjusted")),
        "wider": f"{(lengths / (2 * stats.norm.ppf(0.975) * runs['plugin'])).mean():.2f}",
    }


def against_paper(study, figures, keys):
    """Tabulate bias and coverage next to the paper's `figures`, with a row for each design, method and term."""
    runs, count_sentence = completed(study)
    rows = []
    for key, group in runs.groupby([*keys, "method", "term"]):
        bias, std, coverage = figures[key]
        row = dict(zip([*keys, "method", "term"], key, strict=True))
        row["bias"], row["bias, paper"] = format_bias_with_paper(group["error"], bias, std)
        row |= {"SD": f"{group['error'].std():.3f}", "SD, paper": f"{std:.3f}"}
        row["cover, plug-in"], row["cover, paper"] = format_rate_with_paper(covers(group, "plugin"), coverage, 1000)
        rows.append(row | interval_columns(group))
    return f"{count_sentence} Intervals are at 95%.\n\n{markdown(rows)}"


def unfinished_lasso(study):
    runs, count_sentence = completed(study)
    rows = []
    for (design, p, term), term_runs in runs.groupby(["design", "p", "term"]):
        bias, std, coverage = published.MULTI_VALUED[design, p, "likelihood", term]
        biases = {"bias, paper": f"{bias:.3f}"}
        coverages = {"cover, paper": f"{coverage:.3f}"}
        for sweeps in unfinished.SWEEPS:
            group = term_runs[term_runs["sweeps"] == sweeps]
            biases[f"bias, {sweeps}"] = format_bias_with_paper(group["error"], bias, std)[0]
            coverages[f"cover, {sweeps}"] = format_rate_with_paper(covers(group, "plugin"), coverage, 1000)[0]
        rows.append({"design": design, "p": p, "term": term} | biases | coverages)
    return f"{count_sentence} Intervals are at 95%, and use the plug-in variance.\n\n{markdown(rows)}"


def bound_hits(runs, variance):
    """Return whether the lower 95% limit, the upper 95% limit and the 90% interval cover the sharp bounds."""
    normal_margins = stats.norm.ppf(0.95) * np.array(runs["plugin"].tolist())
    margins = np.array(runs["outer_margins"].tolist()) if variance == "adjusted" else normal_margins
    lower = runs["lower"] <= margins[:, 0]
    upper = runs["upper"] >= -margins[:, 1]
    return {"lower 95%": lower, "upper 95%": upper, "90%": lower & upper}


def sensitivity(study):
    runs, count_sentence = completed(study)
    rows = []
    for (design, standardize, method, ratio), group in runs.groupby(["design", "standardize", "method", "term"]):
        row = {"design": design if standardize else f"{design}, raw", "method": method, "Λ": ratio}
        row["bias, lower and upper"] = f"{group['lower'].mean():.3f}, {group['upper'].mean():.3f}"
        row["SD"] = f"{group['lower'].std():.3f}, {group['upper'].std():.3f}"
        std_errors = np.array(group["plugin"].tolist())
        row["SE, plug-in"] = "{:.3f}, {:.3f}".format(*std_errors.mean(0))
        for (name, hits), paper in zip(
            bound_hits(group, "plugin").items(), published.SENSITIVITY[design, method, ratio], strict=True
        ):
            row[f"{name}, plug-in"], row[f"{name}, paper"] = format_rate_with_paper(hits, paper, 500)
        row["adjusted: lower, upper, 90%"] = ", ".join(
            f"{hits.mean():.3f}" for hits in bound_hits(group, "adjusted").values()
        )
        widening = np.array(group["outer_margins"].tolist()) / (stats.norm.ppf(0.95) * std_errors)
        rows.append(row | {"wider": f"{widening.mean():.2f}"})
    return f"{count_sentence}\n\n{markdown(rows)}"


def by_regressors(runs, keys, format_cell):
    """Tabulate the propensity study, with a column for each p. `format_cell` gets a cell's key and its runs."""
    rows = {}
    for (*labels, p), group in runs.groupby(["correct", "n", *keys, "estimator", "p"], sort=True):
        correct, n, *_, estimator = labels
        names = {"model": "right" if correct else "wrong"} | dict(
            zip(["n", *keys, "estimator"], labels[1:], strict=True)
        )
        row = rows.setdefault(tuple(labels), names | {f"p = {size}": "" for size in sorted(set(runs["p"]))})
        row[f"p = {p}"] = format_cell((correct, estimator, n, p), group)
    return markdown(list(rows.values()))


def root_mean_square(values):
    """Return the root mean square, and its Monte Carlo standard error."""
    squares = values**2
    return squares.mean() ** 0.5, squares.sem() / (2 * squares.mean() ** 0.5)


def propensity(study):
    runs, count_sentence = completed(study)
    runs["has_minimum"] = runs["has_minimum"].astype(bool)
    # The paper's errors include the runs in which its solver diverged, so such designs can't be compared.
    solved_share = runs.groupby(["correct", "n", "p", "estimator"])["has_minimum"].transform("mean")
    solved = runs[runs["has_minimum"] & (solved_share >= 0.99)]

    def long_form(columns, name):
        return solved.melt(["correct", "n", "p", "estimator"], columns, name)

    def failures(key, group):
        paper = published.PROPENSITY_FAILURES[key] / 1000
        return "{} ({})".format(*format_rate_with_paper(~group["has_minimum"], paper, 1000))

    def selected(key, group):
        counts, paper = group["selected"], published.PROPENSITY_SELECTED[key]
        return "{} ({})".format(*format_with_paper(counts.mean(), counts.sem(), paper, counts.std() / 1000**0.5, 1, 1))

    def weighted_mean_error(key, group):
        value, error = root_mean_square(group["value"])
        paper = published.PROPENSITY_RMSE[group["outcome"].iloc[0]][key]
        # The paper's Monte Carlo error is assumed to be the same fraction of its RMSE, rescaled to its 1,000 runs.
        paper_error = error * paper / value * (len(group) / 1000) ** 0.5
        return "{} ({})".format(*format_with_paper(value, error, paper, paper_error, 2))

    def score_error(_, group):
        value, error = root_mean_square(group["value"])
        digits = max(0, 2 - int(np.floor(np.log10(value))))
        return f"{value:,.{digits}f} ± {error:,.{digits}f}"

    measures = long_form(["riskML", "riskCAL", "diff", "rdiff"], "measure")
    sections = {
        "Errors of the propensity scores (figures 4 and S4)": by_regressors(measures, ["measure"], score_error),
        "Share of the runs with no minimum (Table S1)": by_regressors(
            runs[runs["estimator"].isin(["ML", "CAL"])], [], failures
        ),
        "Number of selected regressors (Table S2)": by_regressors(
            runs[runs["estimator"].isin(["RML", "RCAL"])], [], selected
        ),
        "RMSE of the weighted mean (Tables S3 to S8)": by_regressors(
            long_form(papers.IPW_OUTCOMES, "outcome"), ["outcome"], weighted_mean_error
        ),
    }
    return "\n\n".join([count_sentence, *(f"### {title}\n\n{table}" for title, table in sections.items())])


def either_model(study):
    runs, count_sentence = completed(study)
    keys = ["design", "wrong", "p", "method"]
    rows = [
        dict(zip(keys, key, strict=True))
        | {"bias": format_bias(group["error"]), "SD": f"{group['error'].std():.3f}"}
        | {"cover, plug-in": format_rate(covers(group, "plugin"))}
        | {"SE, adjusted": f"{group['adjusted'].mean():.3f}", "cover, adjusted": format_rate(covers(group, "adjusted"))}
        | {"warned": f"{group['codes'].map(bool).mean():.2f}"}
        for key, group in runs.groupby(keys)
    ]
    return f"{count_sentence} Intervals are at 95%.\n\n{markdown(rows)}"


def other_bounds(study):
    runs, count_sentence = completed(study)
    rows = [
        {"design": design, "p": p, "bounds": bounds}
        | {f"bias, {side}": format_bias(group[side]) for side in ("lower", "upper")}
        | {"cover": format_rate(group["covers"].astype(bool))}
        for (design, p, bounds), group in runs.groupby(["design", "p", "bounds"])
    ]
    return f"{count_sentence} A 95% interval covers if it contains both true bounds.\n\n{markdown(rows)}"


def learned(study):
    runs, count_sentence = completed(study)
    rows = [
        {
            "design": design,
            "method": method,
            "runs": len(group),
            "bias": format_bias(group["error"]),
            "RMSE": f"{(group['error'] ** 2).mean() ** 0.5:.3f}",
            "SE": f"{group['adjusted'].mean():.3f}",
            "cover": format_rate(covers(group, "adjusted")),
            "seconds": f"{group['seconds'].median():.2f}",
        }
        for (design, method), group in runs.groupby(["design", "method"])
    ]
    return f"Up to {count_sentence} Intervals are at 95%.\n\n{markdown(rows)}"


def weak_instrument(study):
    runs, count_sentence = completed(study)
    row = {"median first-stage F": f"{runs['F'].median():.2f}"}
    for name, column in {
        "cover, robust set": "robust",
        "cover, Wald interval": "wald",
        "robust set is bounded": "bounded",
    }.items():
        row[name] = format_rate(runs[column].astype(bool))
    return f"{count_sentence}\n\n{markdown([row])}"


def without_paper(study, keys):
    """Tabulate bias, and coverage under both variances, for a study that has no published results."""
    runs, count_sentence = completed(study)
    rows = [
        dict(zip(keys, key, strict=True))
        | {"bias": format_bias(group["error"]), "SD": f"{group['error'].std():.3f}"}
        | {"cover, plug-in": format_rate(covers(group, "plugin"))}
        | interval_columns(group)
        for key, group in runs.groupby(keys)
    ]
    return f"{count_sentence} Intervals are at 95%.\n\n{markdown(rows)}"


def default_variance_table(study, keys):
    """Tabulate bias and coverage under the default variance, and how often any bias check gave a warning."""
    runs, count_sentence = completed(study)
    rows = []
    for key, group in runs.groupby(keys):
        row = dict(zip(keys, key, strict=True))
        row |= {"bias": format_bias(group["error"]), "SD": f"{group['error'].std():.3f}"}
        row |= {"SE": f"{group['adjusted'].mean():.3f}", "cover": format_rate(covers(group, "adjusted"))}
        if "search" in keys:
            row["BiasWarning"] = "" if row["search"] == "off" else f"{group['warned'].mean():.2f}"
        rows.append(row)
    return f"{count_sentence} Intervals are at 95%.\n\n{markdown(rows)}"


def curve(study):
    runs, count_sentence = completed(study)
    methods = "projection", "least squares"
    rows = [
        {"age": age, "basis": f"`{basis}`"}
        | {f"RMSE, {name}": f"{group[f'{name}, within'].mean() ** 0.5:.3f}" for name in methods}
        | {f"largest, {name}": f"{group[f'{name}, largest'].median():.2f}" for name in methods}
        | {"cover": f"{group['cover'].mean():.3f}", "BiasWarning": f"{group['warned'].mean():.2f}"}
        for (age, basis), group in runs.groupby(["age", "basis"])
    ]
    return f"{count_sentence}\n\n{markdown(rows)}"


def sharp_bounds(study):
    rows = [
        {
            "n": f"{n:,}",
            "p": p,
            "runs": len(group),
            "bias, lower": format_bias(group["lower"]),
            "bias, upper": format_bias(group["upper"]),
            "largest error": f"{group[['lower', 'upper']].abs().max(axis=None):.3f}",
            "cover": format_rate(group["covers"].astype(bool)),
        }
        for (n, p), group in completed(study)[0].groupby(["n", "p"])
    ]
    truth = "The true bounds on the ATE at Λ = 4 are {:.3f} and {:.3f}.".format(*questions.true_bounds(4))
    return f"{truth} A 95% interval covers if it contains both.\n\n{markdown(rows)}"


# For each section: its study, the function that makes its table, and that function's other arguments. The prose around
# each table is in page_text.py.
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
    "Doubly calibrated and balancing methods": (other_methods.either_model, either_model),
    "Other sensitivity bounds": (other_methods.other_bounds, other_bounds),
    "ATT and counts": (extensions.other_estimands, without_paper, ["family", "term", "method"]),
    "Sample weights and clusters": (extensions.sampling, without_paper, ["design", "method"]),
    "A weak instrument": (extensions.weak_instrument, weak_instrument),
    "Learned feature maps": (extensions.learned, learned),
    "A learned feature map with the term search": (extensions.both_learners, default_variance_table, ["design"]),
    "Missing outcomes": (questions.missing_outcomes, default_variance_table, ["mechanism", "wrong", "p", "search"]),
    "Another population": (questions.another_population, default_variance_table, ["study", "wrong", "p", "search"]),
    "Known probabilities": (
        questions.known_probabilities,
        default_variance_table,
        ["question", "wrong", "p", "search"],
    ),
    "The overlap population": (questions.overlap_population, default_variance_table, ["design", "wrong", "p"]),
    "Projection": (questions.projection, default_variance_table, ["wrong", "p", "term", "method", "search"]),
    "A slope that both models miss": (questions.hidden_slope, default_variance_table, ["search"]),
    "A spline's curve": (questions.curve, curve),
    "Three arms, sample weights and clusters": (
        questions.three_arm_survey,
        default_variance_table,
        ["question", "term"],
    ),
    "Sharp bounds": (questions.sharp_bounds, sharp_bounds),
}


def page(studies, existing_page):
    """Return the page, with new sections for `studies`. The other sections are copied from `existing_page`."""
    texts = dict(section.strip().split("\n\n", 1) for section in existing_page.split("\n## ")[1:])
    for title, (study, make_table, *arguments) in SECTIONS.items():
        if study in studies:
            description, conclusion = page_text.SECTIONS[title]
            texts[title] = "\n\n".join([description.strip(), make_table(study, *arguments), conclusion.strip()])
    return "\n".join([page_text.HEADER, *(f"## {title}\n\n{texts[title]}\n" for title in SECTIONS if title in texts)])
