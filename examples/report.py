"""Turns a raw data frame, with text and missing values, into a table and plots: python examples/report.py [folder]

The data is NHEFS, as prepared by Hernán and Robins.
"""

import sys
from pathlib import Path

import pandas as pd
from causaldata import nhefs
from matplotlib import pyplot

import torchcal as tc

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "report")
folder.mkdir(exist_ok=True)

# The survey's codes, written out as a data export would have them.
labels = {
    "qsmk": ["kept smoking", "quit"],
    "sex": ["male", "female"],
    "race": ["white", "other"],
    "exercise": ["much", "moderate", "little"],
    "active": ["very", "moderately", "not"],
}
numeric_columns = ["age", "school", "income", "smokeintensity", "smokeyrs", "wt71", "ht", "cholesterol", "price71"]
survey = nhefs.load_pandas().data.dropna(subset="wt82_71")
raw = survey[numeric_columns].assign(weight_gain=survey["wt82_71"])
for column, levels in labels.items():
    raw[column] = survey[column].astype(int).map(dict(enumerate(levels)))

roles = {"outcome": "weight_gain", "treatment": "qsmk", "missing": "indicator"}
fit = tc.fit_effects(raw, **roles, unpenalized=["age", "wt71"])
by_sex = tc.fit_subgroups(raw, by="sex", **roles, unpenalized=["age", "wt71"])
bounds = fit.sensitivity([1.25, 1.5, 2])
print(fit, by_sex, bounds, sep="\n\n")

table = pd.concat({"ATE": fit.ate().tidy(), "ATT": fit.att(treated="quit").tidy(), "ATE by sex": by_sex.ate().tidy()})
table.to_csv(folder / "effects.csv")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4), layout="constrained")
fit.balance(versus="arms").plot(left, top=14)
bounds.plot(right)
figure.savefig(folder / "report.png", dpi=90)
fit.plot_overlap().figure.savefig(folder / "overlap.png")
by_sex.ate().plot().figure.savefig(folder / "effects.png")
