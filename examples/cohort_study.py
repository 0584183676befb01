"""A cohort study, with the tables and figures of a paper: does quitting smoking change the risk of death in ten years?

The data are NHEFS, as prepared by Hernán and Robins.
"""

from causaldata import nhefs

import torchcal as tc

data = nhefs.load_pandas().data
confounders = ["age", "sex", "race", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71"]
fit = tc.fit_effects(data, outcome="death", treatment="qsmk", covariates=confounders)
print(fit)

fit.table_one().to_latex("cohort_table1.tex")
fit.means().table().to_markdown("cohort_risks.md")
ratios = tc.stack({"Crude": fit.crude().risk_ratio(), "Adjusted": fit.means().risk_ratio()})
ratios.table().to_html("cohort_risk_ratios.html")
ratios.e_value().to_markdown("cohort_e_values.md")
fit.balance(versus="arms").plot().figure.savefig("cohort_balance.png")
fit.plot_overlap().figure.savefig("cohort_overlap.png")
