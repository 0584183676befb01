"""Step one of a fit: the propensity models, and the weights that they give.

The rows fall into K *strata*: the arms, and then any rows with a missing outcome or rows of a target population. The
*population* of the estimand is a set of strata, such as all the arms for the ATE, or one arm for the ATT. An arm is
weighted to represent the population's other strata. The arm's model has one output for each *target group*, which is
one of those strata, or all of them pooled. A *data split* is all the rows, or one cross-fitting fold.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import torch
from torch import Tensor

from torchcal.arms.fitter import ArmFitter, make_model_id
from torchcal.arms.overlap import OverlapTilting
from torchcal.errors import OverlapError
from torchcal.estimates.sampling import Sampling
from torchcal.inference import Functional
from torchcal.inference.calibration import solve_calibration
from torchcal.inference.model_fitter import ModelFitter
from torchcal.inference.models import Model, ModelId
from torchcal.inference.regression import inverse_link
from torchcal.nn import BalancingLoss, MultinomialLoss
from torchcal.optim import CrossValidation
from torchcal.runtime.batching import gather
from torchcal.runtime.indexing import is_any_of, sum_columns
from torchcal.runtime.reductions import padded
from torchcal.study.arms import MIN_ROWS_TO_MODEL, NULL_MODEL_PENALTY
from torchcal.study.data_split import DataSplit
from torchcal.study.population import Population
from torchcal.study.strata import Strata
from torchcal.study.study import Study
from torchcal.study.support import Option

# Decides a warning: with `method="likelihood"`, `"likelihood-grouped"` or `"balancing"`, there is a warning of poor
# overlap if a row of the population has a fitted probability below this value for an arm that must represent it.
_MIN_PROPENSITY_SCORE = 1e-5
# Changes estimates: with known treatment probabilities, the model of an arm's missing outcomes (or of the target
# population) leaves learned regressors and `predictions` unpenalized only if there are at least this many missing
# outcomes (or target rows) for each unpenalized regressor. With fewer rows, all the regressors are penalized, because
# unpenalized ones would almost perfectly separate those rows.
_MIN_ROWS_PER_UNPENALIZED = 10
# Decides an error: with `method="likelihood"`, `"likelihood-grouped"` or `"balancing"`, the arms have no overlap if
# every row's inverse propensity weight is below this value. The model then gives each row's own arm a probability above
# 0.99.
_MIN_LARGEST_WEIGHT = 1.01


@dataclass(frozen=True, eq=False)
class PropensityWeights:
    """Propensity scores, as the ratios that every later step uses.

    Attributes:
        ratio: `(n, K)`: `π_k / π_own`, from the model of the row's own arm, which is the row's weight for representing
            stratum k. The ratio is 1 for the row's own arm, and 0 where no model gives a ratio.
        models: The propensity models.
        user_supplied: Whether the propensity scores came from the argument `propensity`.
        n_extreme_rows: The number of rows to which a model of all the arms gives almost no probability of some arm that
            must represent them.
        tilting: The tilting function h(x) of the overlap weights, if the population is the overlap population.
        known_probabilities: The known treatment probabilities `(n, arms)`, if the models only adjust for missing
            outcomes or weight the arms to a target population.
        regression_weight_scale: `(n, 1)`: with `known_probabilities`, a factor of the regressions' weights. The factor
            is proportional to the share of each row's ratio that comes from a fitted model, because only that share has
            estimated coefficients that the estimate must be insensitive to.
        initial_regressions: The unweighted outcome models whose variance function weights the calibration loss, under
            the doubly calibrated method.
    """

    ratio: Tensor
    models: list[Model]
    user_supplied: bool = False
    n_extreme_rows: int = 0
    tilting: OverlapTilting | None = None
    known_probabilities: Tensor | None = None
    regression_weight_scale: Tensor | None = None
    initial_regressions: list[Model] = field(default_factory=list)

    def weights(self, population: Population) -> Tensor:
        """Return the weights `(n,)` that make each arm represent a population."""
        return sum_columns(self.ratio, population.strata)

    def reported_weights(self, population: Population) -> Tensor:
        """Return `weights` as users get them. For the overlap population they include each row's overlap weight h."""
        return self.weights(population) if self.tilting is None else self.weights(population) * self.tilting.mass

    def model_sampling(self, sampling: Sampling) -> Sampling:
        """Return the sampling that models are fitted and checked with: the study's own, tilted for overlap weights."""
        return sampling if self.tilting is None else self.tilting.tilted_sampling

    def fitter(self, study: Study) -> ArmFitter:
        """Return the `ArmFitter` of the regressions that use these weights."""
        return replace(ArmFitter.of(study), sampling=self.model_sampling(study.sampling))

    @property
    def is_known(self) -> bool:
        """Whether the weights come from given probabilities alone, and so were not fitted to balance anything."""
        return self.user_supplied and not self.models

    @property
    def from_earlier_fit(self) -> bool:
        """Whether the models come from an earlier fit, so that the options of the current fit don't affect them."""
        return self.user_supplied and self.known_probabilities is None and bool(self.models)

    @property
    def regression_weights(self) -> Tensor:
        """The regression weights `(n, K)` that make the estimate insensitive to the propensity models' coefficients."""
        return self.ratio if self.regression_weight_scale is None else self.ratio * self.regression_weight_scale


async def fit_weights(
    fitter: ArmFitter, fixed_penalties: Mapping[ModelId, float], initial_regressions: Sequence[Model] = ()
) -> PropensityWeights:
    """Fit a propensity model for each arm, or one model of all the arms.

    A model that is a key of `fixed_penalties` uses that penalty instead of the one in the settings. If an arm has an
    outcome model in `initial_regressions`, that model's variance function weights the arm's calibration loss (Tan 2018,
    equation 51).
    """
    strata = fitter.strata
    ratio = strata.membership.to(fitter.sampling.weight.dtype)
    models = []
    joint_loss = _joint_loss(fitter)
    for data_split in fitter.data_splits:
        split_ratio = ratio[data_split.rows]
        if joint_loss is None:
            models += await _fit_each_arm(fitter, data_split, fixed_penalties, initial_regressions, split_ratio)
        else:
            models.append(await _fit_joint_model(fitter, data_split, fixed_penalties, joint_loss, split_ratio))
        ratio[data_split.rows] = split_ratio
    if joint_loss is None:
        return PropensityWeights(ratio, models, initial_regressions=list(initial_regressions))
    propensity_scores = (ratio / ratio.sum(1, keepdim=True))[:, strata.weighted_arms]
    is_extreme = (propensity_scores < _MIN_PROPENSITY_SCORE).any(1) & strata.in_strata(strata.population.strata)
    return PropensityWeights(ratio, models, n_extreme_rows=int(fitter.sampling.sums.total(is_extreme.sum())))


def _joint_loss(fitter: ArmFitter) -> MultinomialLoss | BalancingLoss | None:
    """Return the loss of the one propensity model that the arms share, or None if each arm has its own model."""
    strata, settings = fitter.strata, fitter.settings
    # For an effect in one arm, the balancing equations are the other arm's calibration equations (Tan 2017, section 6).
    if settings.method == "balancing" and strata.population.is_everyone:
        return BalancingLoss()
    if settings.calibrated or strata.population.has_missing_outcomes:
        return None
    return MultinomialLoss(len(strata.labels))


async def _fit_each_arm(
    fitter: ArmFitter,
    data_split: DataSplit,
    fixed_penalties: Mapping[ModelId, float],
    initial_regressions: Sequence[Model],
    ratio: Tensor,
) -> list[Model]:
    """Fit each weighted arm's propensity model on one data split, and write its odds into `ratio` in place."""
    strata = fitter.strata
    model_fitter = fitter.model_fitter("propensity", data_split)
    stratum = strata.stratum[data_split.rows]

    async def fit_arm(t: int) -> Model:
        target_groups = fitter.target_groups(strata.other_strata(t))
        model_id = _odds_model_id(strata, data_split, t)
        # `(rows, target groups)`: whether a row is in any of a target group's strata.
        in_target_group = torch.stack([is_any_of(stratum, target_group) for target_group in target_groups], dim=1)
        arm_model_fitter = model_fitter.with_fixed_penalty(model_id, fixed_penalties)
        if strata.population.has_missing_outcomes:
            arm_model_fitter = _null_model_if_few_rows(
                arm_model_fitter, sum(strata.counts[k] for k in strata.other_strata(t))
            )
        outputs = [*map(strata.target_group_name, target_groups)]
        variance = outcome_variance(data_split, t, initial_regressions)
        model = await _fit_odds(
            fitter, data_split, arm_model_fitter, t, outputs, stratum == t, in_target_group, variance
        )
        if variance is not None:
            weight = model_fitter.sample_weight
            variance_total, weight_total = model_fitter.sums.totals(weight @ variance, weight.sum())
            model = replace(model, loss_scale=float(variance_total / weight_total))
        odds = data_split.regressors.design.predict(model.coef, data_split.stratum_slice(t)).exp()
        # The odds of a pooled target group are divided among its strata, in proportion to their numbers of rows.
        for target_group, column in zip(target_groups, odds.unbind(1), strict=True):
            for k, share in zip(target_group, strata.row_shares(target_group), strict=True):
                ratio[data_split.stratum_slice(t), k] = column * share
        return model

    batch_size = model_fitter.batch_size(len(strata.labels) - 1)
    return await gather(fit_arm, strata.weighted_arms, batch_size, "Propensity models", fitter.settings.progress)


def outcome_variance(data_split: DataSplit, arm: int, regressions: Sequence[Model]) -> Tensor | None:
    """Return the family's variance function `(rows,)` at an arm's predictions, or None if the arm has no regression.

    The variance function of a prediction m is `m (1 − m)` in a logistic model, and m in a log-linear one.
    """
    for model in regressions:
        if (model.model_id.arm, model.model_id.fold) == (arm, data_split.fold):
            assert model.family is not None
            predictor = data_split.regressors_for("outcome").design.predict(model.coef)[:, 0]
            return model.family.variance(inverse_link(predictor, model.family))
    return None


def _odds_model_id(strata: Strata, data_split: DataSplit, arm: int) -> ModelId:
    """Return the `ModelId` of an arm's propensity model on a data split."""
    return make_model_id("propensity", data_split, f"propensity[{strata.labels[arm]}]", arm)


def _null_model_if_few_rows(model_fitter: ModelFitter, n_rows: int) -> ModelFitter:
    """Return the model fitter, with a penalty that zeroes every penalized slope if cross-validation lacks the rows.

    `n_rows` is the number of rows that the arm must represent.
    """
    too_few = n_rows < MIN_ROWS_TO_MODEL and isinstance(model_fitter.penalty_rule, CrossValidation)
    return replace(model_fitter, penalty_rule=NULL_MODEL_PENALTY) if too_few else model_fitter


async def _fit_odds(
    fitter: ArmFitter,
    data_split: DataSplit,
    model_fitter: ModelFitter,
    arm: int,
    outputs: list[str],
    in_arm: Tensor,
    in_target_group: Tensor,
    weight: Tensor | None = None,
) -> Model:
    """Fit the odds of being in each target group rather than in an arm, by calibration or by likelihood.

    Args:
        in_arm: `(rows,)`: marks the rows of the arm.
        in_target_group: `(rows, outputs)`: marks the rows of each group that the arm is to represent.
        weight: `(rows,)`: a base weight for each row, if any.
    """
    strata = fitter.strata
    model_id = _odds_model_id(strata, data_split, arm)
    if not fitter.settings.calibrated:
        used = (in_arm | in_target_group[:, 0]).to(model_fitter.sample_weight)
        return await model_fitter.fit(
            model_id, outputs, MultinomialLoss(2), in_target_group.long(), used if weight is None else used * weight
        )
    label = strata.labels[arm]
    with_target = " with the target" if strata.population.kind == "target" else ""
    messages = replace(
        model_fitter.messages,
        no_weights_opening=f"No weights balance arm {label!r} of {strata.name!r}{with_target}{data_split.name_suffix}",
        optional_remedies={
            Option.AMONG.value: f"If the other arms cover this one's range, among={label!r} gives the effect in it."
        },
    )
    functional = Functional(in_arm, in_target_group)
    return await solve_calibration(
        replace(model_fitter, messages=messages), model_id, outputs, functional, base_weight=weight
    )


async def known_weights(fitter: ArmFitter, probabilities: Tensor) -> PropensityWeights:
    """Return the weights for known treatment probabilities `(n, arms)`.

    Those probabilities don't account for missing outcomes or for a target population, so each arm also gets a model of
    any such rows.
    """
    strata, sampling = fitter.strata, fitter.sampling
    if strata.labels == strata.arms:  # There are no missing outcomes and no target population.
        return PropensityWeights(
            probabilities / probabilities.gather(1, strata.stratum.unsqueeze(1)), [], user_supplied=True
        )
    ratio = strata.membership.to(probabilities)
    regression_weight_scale = torch.ones_like(probabilities[:, :1])
    models = []
    for data_split, t in product(fitter.data_splits, strata.weighted_arms):
        odds = torch.zeros_like(probabilities[:, 0])
        arm_rows = data_split.rows[data_split.stratum_slice(t)]
        if (model := await _fit_missing_or_target_odds(fitter, data_split, t, probabilities)) is not None:
            models.append(model)
            odds[arm_rows] = data_split.regressors.design.predict(model.coef, data_split.stratum_slice(t))[:, 0].exp()
        total = known_ratio(strata.population, probabilities, t, odds)[arm_rows]
        modelled = (_inverse_probability_weight(strata.population, probabilities, t) * odds)[arm_rows]
        ratio[arm_rows.unsqueeze(1), strata.other_strata(t)] = total.unsqueeze(1) * total.new_tensor(
            strata.row_shares(strata.other_strata(t))
        )
        total_sum, modelled_sum = sampling.sums.total(torch.stack([total, modelled]) @ sampling.weight[arm_rows])
        regression_weight_scale[arm_rows, 0] = modelled / total * (total_sum / modelled_sum) if modelled_sum else 1.0
    return PropensityWeights(
        ratio,
        models,
        user_supplied=True,
        known_probabilities=probabilities,
        regression_weight_scale=regression_weight_scale,
    )


async def _fit_missing_or_target_odds(
    fitter: ArmFitter, data_split: DataSplit, arm: int, probabilities: Tensor
) -> Model | None:
    """Fit the odds of a target's rows, or else of an arm's missing outcomes, against the arm's observed rows.

    Returns None if the data split has no such rows.
    """
    strata = fitter.strata
    observed = strata.stratum[data_split.rows] == arm
    needs_model = strata.rows_needing_model(arm)[data_split.rows]
    n_rows = int(fitter.sampling.sums.total(needs_model.sum()))
    if not n_rows:
        return None
    weight = _inverse_probability_weight(strata.population, probabilities, arm).where(strata.assigned_arm >= 0, 1)[
        data_split.rows
    ]
    model_fitter = _null_model_if_few_rows(fitter.model_fitter("propensity", data_split), n_rows)
    if n_rows < _MIN_ROWS_PER_UNPENALIZED * len(model_fitter.unpenalized):
        model_fitter = replace(model_fitter, unpenalized=())
    return await _fit_odds(
        fitter, data_split, model_fitter, arm, ["the rest"], observed, needs_model.unsqueeze(1), weight
    )


def known_ratio(population: Population, probabilities: Tensor, arm: int, odds: Tensor) -> Tensor:
    """Return how many other rows of the population each row would represent if it were observed in `arm`.

    `odds` are the fitted odds of a target's rows, or of the arm's missing outcomes, against the arm's observed rows.
    """
    # The observed rows are part of the population unless it is a separate target population.
    observed_share = 0.0 if population.kind == "target" else 1.0
    # A row that is in the population represents itself, and is not one of the other rows.
    own_row = 1.0 if arm in population.strata else 0.0
    return _inverse_probability_weight(population, probabilities, arm) * (observed_share + odds) - own_row


def _inverse_probability_weight(population: Population, probabilities: Tensor, arm: int) -> Tensor:
    """Return the inverse probability weight that makes an arm represent all the arms, or the population's one arm."""
    return (1 if population.arm is None else probabilities[:, population.arm]) / probabilities[:, arm]


async def _fit_joint_model(
    fitter: ArmFitter,
    data_split: DataSplit,
    fixed_penalties: Mapping[ModelId, float],
    loss: MultinomialLoss | BalancingLoss,
    ratio: Tensor,
) -> Model:
    """Fit one propensity model of all the strata on a data split, and write its ratios into `ratio` in place."""
    strata = fitter.strata
    model_fitter = fitter.model_fitter("propensity", data_split)
    model_id = make_model_id("propensity", data_split, "propensity", None)
    stratum = strata.stratum[data_split.rows]
    opening = f"No weights balance the arms of {strata.name!r}{data_split.name_suffix}"
    model_fitter = replace(
        model_fitter.with_fixed_penalty(model_id, fixed_penalties),
        messages=replace(model_fitter.messages, no_weights_opening=opening),
    )
    outputs = [str(label) for label in strata.labels[1:]]
    model = await model_fitter.fit(model_id, outputs, loss, stratum)
    logits = padded(model_fitter.regressors.design.predict(model.coef), before=1)
    ratio[:] = (logits - logits.gather(1, stratum.unsqueeze(1))).exp()
    if model_fitter.sums.maximum(ratio.sum(1).max()) < _MIN_LARGEST_WEIGHT:
        raise OverlapError(
            f"The regressors predict {strata.name!r} perfectly, so the arms have no overlap. Use a larger penalty or "
            "cross-validation, and look for covariates that are consequences of the treatment."
        )
    return model
