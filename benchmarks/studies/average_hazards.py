"""Measures the coverage of average hazards and their ratios: python benchmarks/studies/average_hazards.py

The results are in docs/evidence/survival.md. Finished runs are kept in benchmarks/runs.
"""

import numpy as np
import runner
from panels import covers, format_share
from survival_designs import HORIZONS, ROLES, Design
from tables import markdown

import torchcal as tc

DESIGNS = {
    "No model wrong": Design(p=20),
    "Event model wrong": Design(p=20, wrong=("event",)),
    "A competing cause": Design(p=20, competing=0.4),
    "A rare event": Design(p=20, risk=0.06),
}
COLUMNS = ["Ratio of average hazards", "The same, by 0.5", "Each arm's average hazard", "Risk ratios"]


def average_hazards(seed, name):
    """Run the named design once, and record which intervals cover."""
    design = DESIGNS[name]
    data = design.draw(seed)
    fit = tc.fit_survival(data, **ROLES, covariates=list(data.filter(like="x")), horizons=HORIZONS, event=1, seed=seed)
    times, risks, _ = design.truth()
    true_risks = np.array([np.interp(HORIZONS, times, risk) for risk in risks]).T
    last, middle = (true_risks[j] / design.truth(end=HORIZONS[j])[2] for j in (2, 1))
    results = [
        covers(fit.rate().risk_ratio(), last[1] / last[0]),
        covers(fit.rate(HORIZONS[1]).risk_ratio(), middle[1] / middle[0]),
        covers(fit.rate(), last),
    ]
    record = {column: float(result.mean()) for column, result in zip(COLUMNS, results, strict=False)}
    if (fit.risk().estimate > 0).all():
        record["Risk ratios"] = float(covers(fit.risk_ratios(), true_risks[:, 1] / true_risks[:, 0]).mean())
    return [record]


if __name__ == "__main__":
    results, failures = runner.run_from_command_line(__doc__, average_hazards, "name", DESIGNS)
    print(
        markdown(
            [
                {"Design": name} | {column: format_share(runs[column]) for column in COLUMNS}
                for name, runs in results.items()
            ]
        ),
        failures,
        sep="\n",
    )
