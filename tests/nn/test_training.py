"""The losses, optimizers and score functions in a user's own training loop."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from support import assert_same
from torch.fx.experimental.proxy_tensor import make_fx

import torchcal as tc
from torchcal import nn, optim

ARM = torch.arange(6) % 2


@pytest.mark.parametrize(
    ("loss", "labels"),
    [
        (nn.CalibrationLoss(1), ARM + 1),
        (nn.CalibrationLoss(1), ARM / 2),
        (nn.MultinomialLoss(), ARM + 1),
        (nn.BalancingLoss(), 2 * ARM - 1),
        (nn.BinomialLoss(), 2.0 * ARM - 1),
        (nn.PoissonLoss(), ARM - 1.0),
    ],
)
def test_labels_out_of_range_are_rejected_unless_their_rows_have_no_weight(loss, labels):
    with pytest.raises(tc.DataError, match="The target has the"):
        loss(torch.zeros(6), labels)
    with pytest.raises(tc.DataError, match="The target has the"):
        optim.Objective(loss, torch.eye(6), labels)
    is_valid = (labels == 0) | (labels == 1)
    assert loss(torch.zeros(6), labels, is_valid) == loss(torch.zeros(6), labels * is_valid, is_valid)


def test_one_hot_labels_are_rejected_and_pseudo_outcomes_are_not():
    with pytest.raises(tc.DataError, match="argmax"):
        nn.MultinomialLoss(3)(torch.zeros(3, 2), torch.eye(3))
    assert nn.BinomialLoss()(torch.zeros(2), torch.tensor([-0.2, 1.3])) == pytest.approx(math.log(2))


def test_a_loss_can_still_be_mapped_and_traced():
    loss, predictors = nn.CalibrationLoss(1), torch.linspace(-1, 1, 6)
    torch.testing.assert_close(torch.vmap(loss)(predictors[:, None], ARM[:, None]).mean(), loss(predictors, ARM))
    assert make_fx(loss)(predictors, ARM)(predictors, ARM) == loss(predictors, ARM)


@pytest.mark.parametrize(("make", "sign"), [(lambda **k: nn.CalibrationLoss(1, **k), 1), (nn.BalancingLoss, -1)])
@pytest.mark.parametrize(("n_others", "weight"), [(3, 4), (30, 10), (math.inf, 10)])
def test_the_minimum_has_the_true_weight_or_max_weight_if_that_is_smaller(make, sign, n_others, weight):
    # One row of arm 1 has to represent itself and some rows of arm 0. Without the row, there is no unbounded minimum.
    grid, arms = torch.linspace(-6, 6, 2401, dtype=torch.float64), torch.tensor([1, 0])
    counts = torch.tensor([0.0, 1.0] if n_others == math.inf else [1.0, n_others])
    predictors, bounded = grid[:, None, None].expand(-1, 2, 1), make(max_weight=10)
    losses = bounded(predictors, arms, counts)
    assert 1 + math.exp(sign * grid[losses.argmin()]) == pytest.approx(weight, rel=0.01)
    assert (losses.diff(2) > -1e-9).all()
    inside = grid.abs() < 2
    torch.testing.assert_close(losses[inside], make()(predictors, arms, counts)[inside])
    torch.testing.assert_close(bounded.weights(predictors, arms)[inside, 0], 1 + (sign * grid[inside]).exp())
    assert float(bounded.weights(predictors, arms).max()) == pytest.approx(10)


def test_max_weight_bounds_the_weights_for_several_arms_and_for_one_population():
    predictor, arms = torch.full((3, 2), 9.0), torch.arange(3)
    assert nn.CalibrationLoss(0, 3, max_weight=8).weights(predictor, arms).tolist() == pytest.approx([8, 0, 0])
    among = nn.CalibrationLoss(0, 3, among=2, max_weight=8)
    assert among.weights(predictor[:, 0], arms).tolist() == pytest.approx([8, 0, 0])
    with pytest.raises(tc.DataError, match="greater than the number of arms"):
        nn.CalibrationLoss(0, 3, max_weight=2)
    with pytest.raises(tc.DataError, match="without max_weight"):
        optim.Objective(among, torch.eye(3), arms)


def test_the_remedy_for_a_models_weight_and_bias_penalizes_the_slopes_alone():
    model = nn.OutcomeModel(2)
    with pytest.raises(tc.DataError, match=r"factors=torch.arange\(model.coef.shape\[1\]\) > 0"):
        optim.ProximalAdam([{"params": [model.weight], "lam": 0.1}, {"params": [model.bias]}])
    optimizer = optim.ProximalAdam(model.parameters(), lam=100, factors=torch.arange(model.coef.shape[1]) > 0)
    nn.GaussianLoss()(model(torch.ones(6, 2)), ARM).backward()
    optimizer.step()
    assert model.bias > 0 and not model.weight.any()


def test_a_scheduler_is_told_that_fisher_scoring_has_no_learning_rate():
    optimizer = optim.FisherScoring(nn.OutcomeModel(2).parameters())
    optimizer.load_state_dict(optimizer.state_dict())
    with pytest.raises(tc.DataError, match="no learning rate"):
        torch.optim.lr_scheduler.StepLR(optimizer, 1)


def test_scores_take_arrays_and_columns():
    rng = np.random.default_rng(0)
    arrays = rng.normal(size=50), rng.integers(2, size=50), rng.uniform(0.2, 0.8, 50), rng.normal(size=(50, 2))
    scores = tc.aipw_scores(*map(torch.from_numpy, arrays))
    torch.testing.assert_close(tc.aipw_scores(pd.Series(arrays[0]), *arrays[1:]), scores)
    ratios = tc.Estimates.from_scores(pd.DataFrame(scores.numpy()), denominator=arrays[2])
    assert_same(ratios, tc.Estimates.from_scores(scores, denominator=torch.from_numpy(arrays[2])))


def test_probabilities_that_were_rounded_to_bfloat16_are_accepted():
    generator = torch.Generator().manual_seed(0)
    exact, outcome = torch.randn(300, 3, generator=generator).softmax(1), torch.randn(300, generator=generator)
    arm, rounded = exact.multinomial(1, generator=generator)[:, 0], exact.bfloat16().float()
    assert (rounded.sum(1) - 1).abs().max() > 1e-3
    assert_same(*(tc.Estimates.from_scores(tc.aipw_scores(outcome, arm, p, 0 * p)) for p in (rounded, exact)), 0.02)
    assert_same(*(tc.fit_effects(outcome=outcome, treatment=arm, propensity=p).ate() for p in (rounded, exact)), 0.02)
