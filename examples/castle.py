"""Did castle-doctrine laws change homicide rates? The data are Cheng and Hoekstra's (2013) panel of US states."""

from causaldata import castle

import torchcal as tc

data = castle.load_pandas().data
# The column post is first positive in a law's first whole year, so the law passed a year earlier. States that have no
# law get NaN, which marks them as never treated.
data["passed"] = data["year"].where(data["post"] > 0).groupby(data["sid"]).transform("min") - 1

fit = tc.fit_did(
    data,
    outcome="l_homicide",
    unit="sid",
    time="year",
    first_treated="passed",
    covariates=["l_income", "unemployrt", "poverty", "l_police"],
)
print(fit)  # Every cohort is small, and the warnings explain the consequences.
fit.table_one().to_html("castle_table1.html")
fit.plot().figure.savefig("castle.png")
