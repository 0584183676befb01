"""Frozen and learned modules as feature maps."""

import copy

import numpy as np
import pytest
import torch
from support import assert_same, covariates, simulate, simulate_instrument
from torch import nn

import torchcal as tc

ROLES = {"outcome": "y", "treatment": "t"}
QUICK = {"folds": 2, "epochs": 4}


class Apply(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Dropout(0.5))


@pytest.mark.parametrize("learned", [False, True])
def test_the_callers_module_and_seed_are_unchanged(learned):
    module = network()
    module[1].eval()
    before, state = copy.deepcopy(module.state_dict()), torch.get_rng_state()
    tc.fit_effects(simulate(), **ROLES, features=tc.nn.Learned(module, **QUICK) if learned else module, penalty=0.3)
    assert [layer.training for layer in module] == [True, False, True, True]
    assert all(parameter.grad is None and parameter.requires_grad for parameter in module.parameters())
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), state)


def test_a_frozen_feature_map_runs_in_batches_in_eval_mode_without_gradients():
    data, module, calls = simulate(n=1_200), network(), []
    module.register_forward_hook(
        lambda layer, inputs, _: calls.append((len(inputs[0]), layer.training, torch.is_grad_enabled()))
    )
    fit = tc.fit_effects(data, **ROLES, features=module, search=False)
    # The last call checks that a row's features don't depend on its batch.
    assert calls == [(rows, False, False) for rows in (512, 512, 176, 512)]
    precomputed = module.eval()(torch.tensor(covariates(data)).float())
    assert_same(fit.ate(), tc.fit_effects(outcome=data["y"], treatment=data["t"], covariates=precomputed).ate())


@pytest.mark.parametrize("penalty", [None, 0])
def test_dead_and_duplicate_units_do_no_harm(penalty):
    data, redundant = simulate(), Apply(lambda x: torch.cat([x, 0 * x, x], dim=1))
    assert_same(
        *(tc.fit_effects(data, **ROLES, features=module, penalty=penalty).ate() for module in (redundant, None))
    )


@pytest.mark.parametrize("learned", [False, True])
@pytest.mark.parametrize("kind", ["images", "tokens"])
def test_images_and_tokens_combine_with_tabular_covariates(kind, learned):
    torch.manual_seed(0)
    data = simulate()
    inputs = torch.randint(20, (400, 6)) if kind == "tokens" else torch.randint(255, (400, 1, 3, 3), dtype=torch.uint8)
    module = nn.EmbeddingBag(20, 2) if kind == "tokens" else nn.Conv2d(1, 2, 3)
    features = tc.nn.Learned(module, **QUICK) if learned else module
    fit = tc.fit_propensity(
        data.drop(columns="y"), treatment="t", features=features, feature_inputs=inputs, penalty=0.02
    )
    terms = fit.balance().tidy().loc[1].index
    assert list(terms[:5]) == ["x0", "x1", "x2", "x3", "x4"] and len(terms) == (11 if learned else 7)
    assert fit.predict(data[:3], feature_inputs=inputs[:3]).shape == (3, 2)
    alone = tc.fit_effects(outcome=data["y"], treatment=data["t"], covariates=inputs, features=features, penalty=0.02)
    assert alone.ate().std_error.isfinite().all()


@pytest.mark.parametrize("wrap", [lambda module: module, tc.nn.Learned])
@pytest.mark.parametrize(
    ("module", "message"),
    [
        (Apply(torch.log), "NaN"),
        (Apply(lambda x: x[1:]), "one row for each"),
        (nn.Linear(3, 2), "failed on inputs of shape"),
    ],
)
def test_a_faulty_feature_map_is_rejected(module, message, wrap):
    with pytest.raises(tc.DataError, match=message):
        tc.fit_effects(simulate(), **ROLES, features=wrap(module))


def test_training_that_diverges_raises_an_error():
    with pytest.raises(tc.ConvergenceError, match="diverged"):
        tc.fit_effects(simulate(), **ROLES, features=tc.nn.Learned(lr=1e4, weight_decay=0))


def test_each_folds_feature_map_is_trained_without_that_fold():
    data = simulate().assign(school=np.arange(400) // 4)
    options = ROLES | {"features": tc.nn.Learned(folds=3, epochs=4), "penalty": 0.3, "clusters": "school"}
    study = tc.fit_effects(data, **options)._study
    assert sorted(torch.cat([data_split.rows for data_split in study.data_splits]).tolist()) == list(range(400))
    for fold, data_split in enumerate(study.data_splits):
        rows = data.index.isin(data_split.rows.tolist())
        assert not set(data["school"][rows]) & set(data["school"][~rows])
        changed = data.assign(y=data["y"] + 5 * rows * data["x1"], x0=data["x0"] * (1 + rows))
        data_splits = tc.fit_effects(changed, **options)._study.data_splits
        same = [
            all(map(torch.equal, a.feature_maps[0].state_dict().values(), b.feature_maps[0].state_dict().values()))
            for a, b in zip(data_splits, study.data_splits, strict=True)
        ]
        assert same == [other == fold for other in range(3)]


def test_one_seed_gives_one_result():
    data = simulate()
    results = []
    for seed in (1, 1, 2):
        torch.rand(3)
        results.append(
            tc.fit_effects(data, **ROLES, features=tc.nn.Learned(**QUICK), seed=seed, penalty=0.3).ate().influence
        )
    assert torch.equal(results[0], results[1]) and not torch.equal(results[0], results[2])


def test_a_learned_feature_map_removes_nonlinear_confounding():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((2_400, 3))
    arm = (np.tanh(x[:, :1] ** 2 - 1) * [0, 0.7, 1.4] + rng.gumbel(size=(2_400, 3))).argmax(1)
    columns = {"covariates": x, "treatment": arm, "outcome": x[:, 0] ** 2 + arm + rng.standard_normal(2_400)}
    linear, fit = tc.fit_effects(**columns).ate(), tc.fit_effects(**columns, features=tc.nn.Learned(folds=2))
    truth = torch.tensor([1, 2])
    assert ((linear.estimate - truth) > 5 * linear.std_error).all()
    assert ((fit.ate().estimate - truth).abs() < 3 * fit.ate().std_error).all()
    balance = fit.balance().tidy().loc[2, "after"]
    assert "x0" in balance and abs(balance["predicted outcome 2 (fold 1)"]) < 1e-6


def test_learned_feature_maps_work_with_every_fit_function():
    data, features = simulate_instrument(n=1_200), tc.nn.Learned(**QUICK)
    late = tc.fit_late(data, **ROLES, instrument="z", features=features, uptake_knots=1).late()
    assert abs(float(late.estimate) - 1) < 3 * float(late.std_error) < 1.5
    fit = tc.fit_mean(
        data.assign(y=data["y"].where(data["z"] == 1)).drop(columns=["z", "t"]), outcome="y", features=features
    )
    bounds = fit.sensitivity(1.5).mean().iloc[0]
    assert bounds.lower < float(fit.mean().estimate) < bounds.upper
    with pytest.raises(tc.DataError, match=r"learned feature map needs at least \d+ rows of arm"):
        tc.fit_effects(simulate(n=60), **ROLES, features=tc.nn.Learned())


@pytest.mark.parametrize("instrument", [False, True])
@pytest.mark.slow
def test_predictions_are_balanced_exactly_in_small_folds_too(instrument):
    data, features = simulate_instrument(n=500), tc.nn.Learned(epochs=10)
    if instrument:
        fit = tc.fit_late(data, **ROLES, instrument="z", features=features)
    else:
        fit = tc.fit_effects(data.drop(columns="t"), outcome="y", treatment="z", features=features)
    after = fit.balance().tidy()["after"].filter(like="predicted")
    exact = after.abs().groupby([after.index.codes[0], after.index.get_level_values(1).str[-2]]).max() < 1e-6
    reported = " ".join(fit.warnings).count("propensity[")
    assert len(exact) == 10 and exact.sum() == 10 - reported >= 7
    # Chance differences in a fold's many learned terms, and its short paths, should not cause warnings.
    assert not any("Poor overlap" in text or "ended early" in text for text in fit.warnings)


def test_predictions_that_no_weights_can_balance_are_penalized_with_a_warning():
    data = simulate(n=200, arms=3)
    with pytest.warns(tc.OverlapWarning, match=r"propensity\[.\] \(fold .\).*fewer folds"):
        fit = tc.fit_effects(data, **ROLES, features=tc.nn.Learned(folds=4, epochs=10))
    assert fit.ate().std_error.isfinite().all()
