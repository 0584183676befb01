"""Does quitting smoking lead to weight gain? The NHEFS data, as prepared by Hernán and Robins."""

from causaldata import nhefs_complete

import torchcal as tc

data = nhefs_complete.load_pandas().data
confounders = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71"]

fit = tc.fit_effects(
    data.astype({"qsmk": int}),
    outcome="wt82_71",
    treatment="qsmk",
    covariates=confounders,
    features=tc.nn.Interactions(min_count=30),
)
print(fit)
