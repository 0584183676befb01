"""The prose of docs/studies.md. tables.py puts each section's table between its description and its conclusion."""

HEADER = """\
# Simulation studies

This page has the full tables of torchcal's simulation studies. [Accuracy](accuracy.md) summarizes them and says how
they were run. The command `python benchmarks/studies` writes this page.

A *design* is one way of simulating data with a known true effect. A *run* draws one data set from a design and fits it.
Each row of a table summarizes all the runs of one design and method. The tables share these columns and symbols:

| Column or symbol | Meaning |
| --- | --- |
| bias | The mean of the estimate minus the truth |
| SD | The standard deviation of the estimates over the runs |
| SE | The mean of the reported standard errors, which should be close to SD |
| RMSE | The root mean squared error |
| cover | The share of the runs whose confidence interval contains the truth |
| plug-in | Computed with the papers' formula for the variance |
| adjusted | The same fits, with the default [variance](methods/variance.md) and [intervals](methods/intervals.md) |
| wider | The mean ratio of the adjusted interval's width to the plug-in interval's width |
| paper | The figure that [the paper](methods/papers.md) published |
| p | The number of covariates, or of regressors |
| term | The quantity that is estimated |
| wrong | Which working model is misspecified: the propensity model, the outcome model, both or neither |
| search | "off" is `search=False`, "check" is the default, and "on" is `search=True` |
| BiasWarning | The share of the runs that warned of probable bias. It is blank where `search=False` |
| ± | One Monte Carlo standard error |
| * | The figure differs from the paper's by more than three Monte Carlo standard errors of the difference |

The default runs the [bias check](methods/bias-check.md), which warns when the models probably lack a term and changes
no estimate. `search=True` runs the [term search](methods/term-search.md), which adds nonlinear terms and interactions
to the models. A table that names neither variance uses the adjusted one for torchcal's fits.
"""

# For each section: what was simulated and how to read the table, and then what the table shows. The conclusions are not
# computed from the runs, so check them after rerunning a study.
SECTIONS = {
    "Model-assisted paper": (
        """
This study repeats the simulation of Tan (2018), which estimates the mean outcome under treatment from 800 rows and 200
regressors. Both working models are correct in C1, the outcome model is wrong in C2, and the propensity model is wrong
in C3. C4 to C6 are the same three cases with a 0/1 outcome. In configuration 2, the strongest confounder has a smaller
effect on the outcome. The method is the argument `method=`.
""",
        """
With the plug-in variance, the bias and the coverage agree with the paper's. The plug-in intervals are too narrow, and
the calibrated method's adjusted intervals cover close to 95%.
""",
    ),
    "Multi-valued paper": (
        """
This study repeats the simulation of Xu and Tan (2022), which has four arms and 1,000 rows. The term is the arm whose
mean outcome is estimated. Both working models are correct in C1, the outcome model is wrong in C2, and the propensity
model is wrong in C3. The method is the argument `method=`.
""",
        """
The plug-in intervals are too narrow, and the calibrated method's adjusted intervals cover close to 95%. The paper
reports a larger bias for the method "likelihood" than torchcal finds. [The next study](#an-unfinished-lasso) tests an
explanation.
""",
    ),
    "An unfinished Lasso": (
        """
This study tests whether a Lasso that stops before it converges explains the multi-valued paper's results for its method
RMLs, which is `method="likelihood"`. The designs and the terms are those of the previous table. The outcome models come
from a separate, simple solver, which is stopped after 20, 2 or 1 sweeps of coordinate descent. The number in a column's
name is the number of sweeps.
""",
        """
After 20 sweeps, which are enough to converge, most of the biases differ from the paper's. After one or two sweeps,
nearly all agree with it. [Accuracy](accuracy.md#the-unfinished-lasso) discusses this result.
""",
    ),
    "LATE paper": (
        """
This study repeats the simulation of Sun and Tan (2020), which has a binary instrument and 800 rows. The estimand is the
compliers' mean outcome under treatment. The instrument's model is correct in C1 and C2, and wrong in C3. The treatment
and outcome models are more severely misspecified in C2 than in C1. C4 and C5 are C1 and C2 with a randomized
instrument. Here the term names the outcome model: M1 is the default, and M2 is `uptake_knots=3`.
""",
        """
With the plug-in variance, the bias and the coverage agree with the paper's. The calibrated method's adjusted intervals
cover close to 95%.
""",
    ),
    "Sensitivity paper": (
        """
This study repeats the simulation of Tan (2022), which bounds a mean under unmeasured confounding, from 800 rows and 200
regressors. All the models are correct in C1, the outcome models are wrong in C2, and the propensity model is wrong in
C3. "C3, raw" leaves the transformed covariates unstandardized. Λ is the odds ratio that limits the strength of the
confounding.

The bias, SD and SE each have two figures, for the lower and the upper bound. The bias is measured from the true sharp
bound. The columns "lower 95%" and "upper 95%" give the coverage of each bound's one-sided confidence limit, and "90%"
gives the coverage of the two-sided interval. The column "adjusted" repeats those three with the adjusted variance.
""",
        """
The plug-in coverage agrees with the paper's in nearly every row, provided that C3's covariates are standardized. The
adjusted variance widens these intervals only slightly, so some still
[cover less than their nominal level](accuracy.md#where-coverage-falls-short).
""",
    ),
    "Propensity paper": (
        """
This study repeats the simulation of Tan (2017), section 4, which fits a propensity model to n rows and estimates a mean
by inverse probability weighting alone. The column "model" says whether the propensity model is correctly specified. The
estimators are maximum likelihood (ML) and calibration (CAL) with no penalty, which are run up to p = 50, and their
cross-validated Lasso versions (RML and RCAL). The paper's figures are in brackets. An estimator's errors are left blank
where its loss had no minimum in over 1% of the runs, because the paper then reports what a diverging solver returned.
The paper's two benchmarks that fit nothing, the true and the constant propensity score, are not repeated.

The first table has the root mean squares of the paper's four measures of the fitted propensity scores: the excess
likelihood risk (riskML), the excess calibration risk (riskCAL), the mean squared error (diff) and the mean squared
relative error (rdiff). The paper plots these measures and prints no numbers for them. In the last table, "outcome" is
the name of the outcome function in `datasets.propensity`.
""",
        """
The shares of runs with no minimum and the numbers of selected regressors all agree with the paper's. So do the errors
of the weighted means, apart from [two exceptions](accuracy.md#simulations): the outcome "exp", and a few results of the
likelihood methods.

Under the wrong model, RML's relative error (rdiff) is often many times that of RCAL, as the paper says, and
its absolute error (diff) is smaller. The paper also calls RCAL's two risks similar to RML's or smaller. Here RCAL's
likelihood risk is always larger, by up to three quarters. RCAL's calibration risk is far smaller where RML has huge
weights, and otherwise up to about 40% larger. Under the right model, RML beats RCAL in nearly every cell.
""",
    ),
    "Doubly calibrated and balancing methods": (
        """
This study compares the default method, "calibrated", with `method="doubly-calibrated"` and `method="balancing"` on the
same data. The design "paper" is the model-assisted paper's C4 to C6, with 800 rows and a 0/1 outcome. The other designs
have 1,000 rows, and their wrong model lacks a square and a product. The outcome is 0/1 in "common", 0/1 with an
intercept of −3.5 in "rare", and Poisson in "count". The estimand is the ATE, except that "three arms" has a 0/1 outcome
and estimates the last arm's ATT against the first, with `among=`. The column "warned" is the share of the fits that had
any warning.
""",
        """
The three methods do about equally well if the propensity model is right. If the propensity model is wrong, the doubly
calibrated method has the smallest bias in every design but the paper's, whose model is only slightly wrong. The smaller
bias improves the coverage for the rare outcome and the count.
""",
    ),
    "Other sensitivity bounds": (
        """
This study bounds the mean in [the sensitivity paper's designs](#sensitivity-paper), with the default options. The
designs' errors are normal, so the true sharp bounds have closed forms. Λ is the odds ratio of the marginal sensitivity
model, and Γ that of `model="rosenbaum"`. "Weighting alone" is `estimator="ipw"`. In C2 the quantile and expectile
models are wrong.
""",
        """
The augmented bounds of the marginal model cover close to 95%, with equal or unequal limits. Weighting alone shifts both
bounds, by the bias that the propensity model's penalty leaves. Rosenbaum's bounds have no relaxation, and with 200
regressors their intervals are too narrow, more so at the larger Γ.
""",
    ),
    "ATT and counts": (
        """
This study estimates the ATE and the ATT, which are both 0, in the model-assisted paper's design C1. The outcome is
continuous in the family "gaussian", and a count in the family "poisson". The method is the default fit, `refit=True`,
or a fit that names the four true confounders in `unpenalized=`.
""",
        """
The penalty biases the default fit, most of all for the ATE of a count. Leaving the confounders unpenalized removes the
bias and restores the coverage. `refit=True` does not restore the coverage.
""",
    ),
    "Sample weights and clusters": (
        """
Both designs have 20 covariates and an ATE of 1. In the design "clusters", the rows come in 100 clusters of 10, with
correlated covariates, treatments and errors. In the design "sample weights", a row's probability of being sampled
depends on its outcome and on an effect modifier. The method says whether the fit was given the clusters or the weights,
or ignored them.
""",
        """
Ignoring the clusters makes the standard errors far too small, and ignoring the sample weights biases the estimate. When
the fit is given them, its adjusted intervals cover close to 95%.
""",
    ),
    "A weak instrument": (
        """
The design has 1,000 rows and a strongly confounded treatment. The instrument changes the probability of treatment by
only about 1 percentage point. The table compares the 95% set from `robust_confint()` with the usual 95% Wald interval
for the LATE. The last column is the share of the runs in which the robust set is bounded.
""",
        """
The robust set keeps its coverage, and the Wald interval does not. The robust set is usually unbounded, because such
data hold little information about the effect.
""",
    ),
    "Learned feature maps": (
        """
Each design has 5,000 rows, ten covariates and an ATE of 1. The confounding acts through a square and a product in
"products", and through a cosine, a sine and an absolute value in "waves". In "linear", the linear working models are
correct.

The method "network" is `features=Learned()`, a network that is trained with cross-fitting. "Linear terms" uses the
raw covariates alone. Both have `search=False`, so neither gets a
[ridge-regression prediction](methods/ridge-prediction.md) as a further regressor. The third method is the package
DoubleML with gradient boosting. The seconds are the median time of a fit on one thread.
""",
        """
Of the three methods, only the trained network has a small bias and good coverage in the two nonlinear designs. It loses
little accuracy in the linear design, and is the slowest method.
""",
    ),
    "A learned feature map with the term search": (
        """
This study fits the three designs of the previous table with both `features=Learned()` and the term search. The
ridge-regression prediction is again turned off.
""",
        """
The results are about the same as those of the network alone.
""",
    ),
    "Missing outcomes": (
        """
This study estimates an ATE of 1 with `missing_outcomes="weight"`, from 1,000 rows of which about a quarter have a
missing outcome. The column "mechanism" says how the outcomes go missing. With "one step", the probability of being in
an arm with an observed outcome is logistic, as the propensity model assumes. With "two steps", the treatment and the
missingness are each logistic, so their product is not, and the propensity model is wrong.
""",
        """
Coverage is close to 95% when either working model is right. When both are wrong, the estimate is biased, and
`search=True` removes most of the bias.
""",
    ),
    "Another population": (
        """
This study uses `target=` to estimate the ATE in a population of 500 rows, whose covariates have different means from
those of the study's 1,000 rows. The study is either a randomized trial or confounded. The propensity model is right
only in the trial.
""",
        """
Coverage is at least 95% when either working model is right. In this design, the bias is small even when both are wrong.
""",
    ),
    "Known probabilities": (
        """
In these designs of 1,000 rows, the true treatment probabilities are passed as `propensity=`. They do not follow a
logistic model. The fit must still model which outcomes are missing, or which rows are in the target
population ("another population"). The estimand is the ATE unless the row says ATT.
""",
        """
Coverage is near or above 95%, except for the ATE with missing outcomes and a wrong outcome model. In that case,
`search=True` removes most of the bias.
""",
    ),
    "The overlap population": (
        """
This study estimates the ATE with `target="overlap"`, from 1,000 rows. Overlap is good in the design "moderate". In the
two "steep" designs, a quarter of the rows have a probability under 1% of being in one of the arms. One of those has a
0/1 outcome and no effect. The other has an effect that is a quadratic function of the confounder.
""",
        """
Coverage is close to 95%, except when very poor overlap, many covariates and a wrong outcome model occur together.
""",
    ),
    "Projection": (
        """
This study projects the effect on a numeric modifier, x0, and a 0/1 modifier, x2 > 0, with 1,000 rows. The term is a
coefficient of the projection. The method "projection" is `fit.projection`, and "scores alone" is a least-squares
regression of the fit's own AIPW scores on the modifiers. In the rows "outcome, no polynomial", the outcome model lacks
terms that the modifiers' squares cannot make up for.
""",
        """
The two methods agree when the outcome model is right. When it is wrong, least squares on the scores can be badly
biased, and `fit.projection` still covers close to 95%.
""",
    ),
    "A slope that both models miss": (
        """
In this design of 2,000 rows, both working models lack the product of two covariates. The product is balanced on
average, but not at either end of the modifier x0. The table is for the projection's slope in x0, whose true value is
0.5.
""",
        """
The default's slope is badly biased, and the bias check warns of it. `search=True` removes the bias, though its
intervals are somewhat too narrow.
""",
    ),
    "A spline's curve": (
        """
This study projects an effect that is 1 everywhere on a spline in age, with 3,000 rows. The column "age" is the
distribution of age, and "basis" is the spline's formula. The projection is compared with least squares on the true
outcome model, with the same spline.

The RMSE is over the 1st to 99th percentiles of age. "Largest" is the median, over the runs, of the curve's largest
absolute error, including at the lowest and highest ages. "Cover" is the mean coverage of the projection's pointwise 95%
intervals.
""",
        """
The projection is nearly as accurate as least squares on the true model, and its intervals cover close to 95%.
""",
    ),
    "Three arms, sample weights and clusters": (
        """
This design combines three arms, a 0/1 outcome, sample weights and clusters of five, with 1,500 rows and 20 covariates.
No default was chosen on it. The column "question" is the kind of analysis.
The term "2 - 0" is the effect of the last arm against the first, and the projection's terms are that effect's
coefficients on x0 and x1.
""",
        """
Every analysis has a small bias, and covers close to 95%.
""",
    ),
    "Sharp bounds": (
        """
This study tests `sensitivity(4, sharp=True)`, with n rows and a 0/1 outcome that follows a logistic model. The two
biases are those of the lower and the upper bound. The largest error is over both bounds and all the runs.
""",
        """
The estimated bounds are slightly too wide in the small samples, and close to the true bounds in the large one. The
intervals cover close to 95%.
""",
    ),
}
