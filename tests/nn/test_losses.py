import pytest
import torch

import torchcal as tc
from torchcal import nn
from torchcal.nn.losses import SmoothedCheckLoss

N = 12
ARMS = torch.arange(N) % 3
BINARY = (torch.arange(N) % 2).double()
CASES = {
    "gaussian": (nn.GaussianLoss(), torch.linspace(-1, 2, N).double(), 2),
    "binomial": (nn.BinomialLoss(), BINARY, 2),
    "poisson": (nn.PoissonLoss(), ARMS.double(), 2),
    "calibration": (nn.CalibrationLoss(1, 3), ARMS, 2),
    "calibration among": (nn.CalibrationLoss(1, 3, among=2), ARMS, 1),
    "balancing": (nn.BalancingLoss(), BINARY.long(), 1),
    "multinomial": (nn.MultinomialLoss(3), ARMS, 2),
    "smoothed check": (SmoothedCheckLoss(0.3, 0.5), BINARY, 1),
    "check": (nn.CheckLoss(0.3), BINARY, 1),
}


def predictors(outputs):
    return torch.randn(N, outputs, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("name", CASES)
def test_every_loss_passes_gradcheck(name):
    loss, target, outputs = CASES[name]
    weight = torch.linspace(0.5, 2, N).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda eta, w: loss(eta, target, w), (predictors(outputs).requires_grad_(), weight))


@pytest.mark.parametrize("name", CASES)
def test_float32_input_gives_the_same_loss_in_float32(name):
    loss, target, outputs = CASES[name]
    value = loss(predictors(outputs).float(), target.float() if target.is_floating_point() else target)
    assert value.dtype == torch.float32
    assert float(value) == pytest.approx(float(loss(predictors(outputs), target)), rel=1e-5)


@pytest.mark.filterwarnings("ignore:Guards may run slower")  # torch gives this warning on Python 3.13.0.
@pytest.mark.slow
def test_every_loss_compiles_as_one_graph():
    def total(etas):
        return torch.stack([loss(eta, target) for (loss, target, _), eta in zip(CASES.values(), etas, strict=True)])

    etas = [predictors(outputs).requires_grad_() for _, _, outputs in CASES.values()]
    eager, compiled = total(etas), torch.compile(total, fullgraph=True, backend="aot_eager")(etas)
    torch.testing.assert_close(compiled, eager)
    torch.testing.assert_close(torch.autograd.grad(compiled.sum(), etas), torch.autograd.grad(eager.sum(), etas))


@pytest.mark.parametrize("name", [name for name in CASES if name != "check"])
def test_solver_derivatives_match_autograd(name):
    loss, target, outputs = CASES[name]
    eta, column = predictors(outputs), target.unsqueeze(1)
    a, b = loss.split(column, torch.float64)
    gradient = torch.autograd.functional.jacobian(lambda e: N * loss(e, target), eta)
    torch.testing.assert_close(a * loss.cumulant(eta, column)[1] - b, gradient)
    hessian = torch.einsum("imik->imk", torch.autograd.functional.hessian(lambda e: N * loss(e, target), eta))
    curvature = loss.curvature(eta, column)
    torch.testing.assert_close(curvature if loss.coupled else torch.diag_embed(a * curvature), hessian)


def test_losses_match_their_definitions():
    eta, treated = predictors(1)[:, 0], BINARY
    one, zero = (
        (treated * (-eta).exp() + (1 - treated) * eta).mean(),
        ((1 - treated) * eta.exp() - treated * eta).mean(),
    )
    torch.testing.assert_close(nn.CalibrationLoss(1)(-eta, treated), one)
    torch.testing.assert_close(nn.BalancingLoss()(eta, treated), one + zero)
    torch.testing.assert_close(
        nn.MultinomialLoss(3)(predictors(3), ARMS), torch.nn.functional.cross_entropy(predictors(3), ARMS)
    )
    torch.testing.assert_close(
        nn.CalibrationLoss(1, 3)(predictors(3) + 5, ARMS), nn.CalibrationLoss(1, 3)(predictors(3), ARMS)
    )


def test_the_sum_and_mean_reductions_match_the_per_row_losses():
    eta = predictors(2)
    rows = nn.GaussianLoss(reduction="none")(eta, BINARY)
    assert rows.shape == (N,)
    torch.testing.assert_close(nn.GaussianLoss(reduction="sum")(eta, BINARY), rows.sum())
    torch.testing.assert_close(nn.GaussianLoss()(eta, BINARY), rows.mean())


@pytest.mark.parametrize(
    "call",
    [
        lambda: nn.GaussianLoss(reduction="median"),
        lambda: nn.GaussianLoss()(torch.zeros(3), torch.zeros(4)),
        lambda: nn.CalibrationLoss(2, 2),
        lambda: nn.CalibrationLoss(0, 4)(predictors(1), ARMS),
        lambda: nn.CheckLoss(1.0),
    ],
)
def test_invalid_arguments_are_rejected(call):
    with pytest.raises(tc.DataError):
        call()


def test_interactions_keep_names_and_count_nonzero_rows():
    x = torch.tensor([[1.0, 0, 2], [2, 0, 0], [3, 1, 4]])
    features = nn.Interactions(min_count=2).fit(x, ["a", "b", "c"])
    assert features.names == ["a", "b", "c", "a:c"]
    assert features(x)[:, 3].tolist() == [2, 0, 12]


def test_splines_have_knots_at_quantiles_and_skip_dummies():
    x = torch.column_stack([torch.arange(9.0), torch.arange(9.0) % 2])
    features = nn.LinearSpline(3).fit(x, ["age", "sex"])
    assert features.names == ["age", "sex", "(age - 2)+", "(age - 4)+", "(age - 6)+"]
    assert features(x)[5, 2:].tolist() == [3, 1, 0]


def test_the_centered_group_lasso_does_not_depend_on_the_reference_arm():
    coef = torch.randn(3, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    penalty, expected = tc.optim.GroupLasso(2.0, centered=True), 2 * (coef - coef.mean(0))[:, 1:].norm(dim=0).sum()
    torch.testing.assert_close(penalty(coef[1:] - coef[0]), expected)
    torch.testing.assert_close(penalty(coef[:2] - coef[2]), expected)
