"""The solvers under damaged caches, checkpoints, rounding and torch's settings."""

import gc
import importlib.util
import io
import sys
from dataclasses import replace

import numba
import numpy as np
import pytest
import torch
from support import covariates, simulate
from torch.overrides import TorchFunctionMode

import torchcal as tc
from torchcal import nn, optim
from torchcal.design.base import StreamedDesign
from torchcal.optim import solver
from torchcal.optim.penalties import ELEMENTWISE
from torchcal.optim.quadratic import minimize_quadratic
from torchcal.runtime import progress

DATA = simulate(300, 5, arms=3)
X, ARM, Y = torch.tensor(covariates(DATA)), torch.tensor(DATA["t"].to_numpy()), torch.tensor(DATA["y"].to_numpy())
FACTORS = np.array([0, 1, 2, np.inf, 0.5])
ROLES = {"outcome": "y", "treatment": "t", "search": False}


def with_zeroed_bytes(content):
    start = content.find(b"ELF") + 200
    return content[:start] + bytes(len(content[start : start + 400])) + content[start + 400 :]


@pytest.fixture
def loaded_from_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    source = tmp_path / "loops.py"
    source.write_text("from torchcal.runtime.compiling import compiled\n@compiled\ndef double(x):\n    return 2 * x\n")

    def load(value=4):
        spec = importlib.util.spec_from_file_location("loops", source)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "loops", module)
        spec.loader.exec_module(module)
        assert module.double(value) == 2 * value
        return bool(module.double.stats.cache_hits)

    return load


def test_cached_code_for_another_signature_is_a_cache_miss(loaded_from_cache, tmp_path):
    assert not loaded_from_cache(4) and not loaded_from_cache(0.5)
    first, second = sorted(tmp_path.rglob("*.nbc"))
    second.write_bytes(first.read_bytes())
    assert not loaded_from_cache(0.5) and loaded_from_cache(0.5)


def test_cached_code_for_an_older_source_file_is_a_cache_miss(loaded_from_cache, tmp_path):
    assert not loaded_from_cache()
    (file,) = tmp_path.rglob("*.nbc")
    older, source = file.read_bytes(), tmp_path / "loops.py"
    source.write_text(source.read_text() + "CONSTANT = 1\n")
    assert not loaded_from_cache()
    file.write_bytes(older)
    assert not loaded_from_cache()


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda content: content[:-40], with_zeroed_bytes])
def test_a_damaged_cache_file_is_replaced(suffix, damage, loaded_from_cache, tmp_path):
    assert not loaded_from_cache()
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert not loaded_from_cache() and loaded_from_cache()


def save_and_load(state, **options):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), **options)


@pytest.mark.parametrize("older", [False, True])
@pytest.mark.parametrize(
    "penalty",
    [None, optim.Lasso(np.float64(0.02), FACTORS), optim.GroupLasso(0.02, torch.tensor(FACTORS), centered=True)],
)
def test_fisher_scoring_resumes_from_a_checkpoint(penalty, older):
    problem, model, other = (
        optim.Objective(nn.CalibrationLoss(1, 3), X, ARM),
        nn.LinearModel(5, 2),
        nn.LinearModel(5, 2),
    )
    optimizer = optim.FisherScoring(model.parameters(), penalty, tolerance=np.float64(1e-9))
    optimizer.step(problem)
    state = torch.optim.Optimizer.state_dict(optimizer) if older else optimizer.state_dict()
    resumed = optim.FisherScoring(other.parameters(), optim.Lasso(9.0), tolerance=0.1)
    resumed.load_state_dict(save_and_load(state, **{"weights_only": False} if older else {}))
    other.load_state_dict(save_and_load(model.state_dict()))
    assert type(resumed.penalty) is type(optimizer.penalty)
    assert resumed.solve(problem).objective == pytest.approx(optimizer.solve(problem).objective, abs=1e-12)
    torch.testing.assert_close(other.coef, model.coef)


@pytest.mark.parametrize("factors", [None, np.arange(5.0), torch.arange(5.0)])
def test_proximal_adam_resumes_from_a_checkpoint(factors):
    def train(layer, optimizer):
        for _ in range(3):
            optimizer.zero_grad()
            nn.GaussianLoss()(layer(X), Y).backward()
            optimizer.step()

    layer, other = (torch.nn.Linear(5, 1, bias=False).double() for _ in range(2))
    optimizer = optim.ProximalAdam(layer.parameters(), np.float64(0.1), lam=np.float64(0.2), factors=factors)
    train(layer, optimizer)
    resumed = optim.ProximalAdam(other.parameters())
    resumed.load_state_dict(save_and_load(optimizer.state_dict()))
    other.load_state_dict(save_and_load(layer.state_dict()))
    train(layer, optimizer)
    train(other, resumed)
    assert torch.equal(layer.weight, other.weight)


@pytest.mark.parametrize("options", [{}, {"penalty": 0.02}, {"penalty": 0}, {"unpenalized": "x0"}])
def test_a_stall_caused_by_rounding_is_not_reported_as_poor_overlap(options, monkeypatch):
    rng, evaluate = np.random.default_rng(0), optim.Objective.evaluate

    def noisy(*arguments, **keywords):
        result = evaluate(*arguments, **keywords)
        return result._replace(gradient=result.gradient + 1e-4 * rng.normal(size=result.gradient.shape))

    monkeypatch.setattr(optim.Objective, "evaluate", noisy)
    monkeypatch.setattr(solver, "MAX_STEPS", 12)
    with pytest.raises(tc.ConvergenceError, match=r"stalled.*rounding.*float64") as caught:
        tc.fit_effects(DATA, **ROLES, **options, dtype=torch.float32)
    assert not isinstance(caught.value, tc.OverlapError) and "overlap" not in str(caught.value)


def test_a_stall_at_the_best_penalty_falls_back_to_a_larger_one_and_warns(monkeypatch):
    solve = solver.Solver.solve

    async def stalling(self):
        result = await solve(self)
        is_final_solve = self.workspace.objective.batch == 1
        return replace(result, status="max_steps") if is_final_solve and 0 < self.penalty.lam < 0.2 else result

    monkeypatch.setattr(solver.Solver, "solve", stalling)
    with pytest.warns(tc.TuningWarning, match="did not converge at the next penalty"):
        assert (tc.fit_effects(DATA, **ROLES).penalties()["penalty"].filter(like="outcome") >= 0.2).all()


class DeterministicCuda(TorchFunctionMode):
    """Raises for the calls on plain tensors that torch.use_deterministic_algorithms lists as raising on CUDA."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, count = func.__name__.rstrip("_"), len(args) + len(kwargs or {})
        unsupported = (
            name in ("histc", "put", "kthvalue")
            or (name == "cumsum" and args[0].is_floating_point())
            or (name in ("median", "nanmedian") and count > 1)
            or (name == "bincount" and (len(args) > 1 or "weights" in (kwargs or {})))
        )
        assert not unsupported, name
        return func(*args, **kwargs or {})


def test_no_solver_makes_a_call_that_deterministic_cuda_rejects():
    weight = torch.linspace(0.1, 2, 300).double()
    with DeterministicCuda():
        with pytest.raises(AssertionError):
            weight.cumsum(0)
        folds = optim.stratified_folds(ARM)
        for loss, target in ((nn.GaussianLoss(), Y), (nn.MultinomialLoss(3), ARM), (nn.CalibrationLoss(0, 3), ARM)):
            assert optim.cross_validate(optim.Objective(loss, X, target, folds=folds)).selected
        problem = optim.QuantileProblem(nn.CheckLoss(0.3), X, Y, weight=weight, folds=folds)
        assert problem.cross_validate().selected and problem.solve(optim.Lasso(0.01)).converged
    assert weight[problem._shift > Y].sum() < 0.3 * weight.sum() <= weight[problem._shift >= Y].sum()


def test_the_public_solvers_ignore_autocast():
    x, folds = X.float(), optim.stratified_folds(ARM)

    def solutions():
        # A streamed design's blocks are multiplied by torch, as those on a GPU are.
        rows = torch.nn.functional.pad(x, (1, 0), value=1.0)
        design = StreamedDesign(lambda span: rows[span].T, len(x), 6, x.device, x.dtype)
        problem = optim.Objective(nn.CalibrationLoss(1, 3), design, ARM, folds=folds)
        quantile = optim.QuantileProblem(nn.CheckLoss(0.3), design, Y, folds=folds)
        paths = optim.cross_validate(problem), optim.solve_path(problem), quantile.cross_validate()
        return [path.coef for path in paths]

    with torch.autocast("cpu", dtype=torch.bfloat16):
        cast = solutions()
    assert all(map(torch.equal, cast, solutions()))


def test_a_curvature_that_rounding_left_indefinite_still_gives_a_step():
    curvature = np.array([[1, 0, 0], [0, 1, 1 + 1e-5], [0, 1 + 1e-5, 1]]).reshape(1, 1, 3, 1, 3)
    zeros, gradient, accuracy = np.zeros((1, 1, 3)), -np.ones((1, 1, 3)), np.array([1e-9])
    arguments = (np.zeros((1, 3)), ELEMENTWISE, accuracy, np.inf, np.array([True]))
    coef = minimize_quadratic(curvature, zeros + 1e-6, np.stack([zeros, gradient], axis=1), *arguments)
    np.testing.assert_allclose(coef.ravel(), [1, 0.5, 0.5], atol=1e-3)


@pytest.mark.parametrize(("interactive", "quiet", "lines"), [(True, False, 1), (False, False, 0), (True, True, 0)])
def test_compiling_is_announced_once_and_only_when_interactive(
    interactive, quiet, lines, loaded_from_cache, monkeypatch, capsys
):
    monkeypatch.setattr(progress, "_is_interactive", lambda: interactive)
    monkeypatch.setattr(progress, "_announced", set())
    with progress.suppress_notices(quiet):
        assert not loaded_from_cache()
    assert capsys.readouterr().err.count("is compiling its loops") == lines
    progress._announced.clear()
    assert loaded_from_cache() and not capsys.readouterr().err


@pytest.mark.parametrize("was_enabled", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was_even_if_it_fails(was_enabled, loaded_from_cache, request):
    request.addfinalizer(gc.enable)
    if not was_enabled:
        gc.disable()
    assert not loaded_from_cache()
    assert gc.isenabled() == was_enabled
    with pytest.raises(numba.TypingError):
        loaded_from_cache(None)
    assert gc.isenabled() == was_enabled


def test_a_small_fit_compiles_no_loop_over_its_design(monkeypatch):
    for module in "design.dense", "optim.cumulants", "data.regressors.dense_loading":
        monkeypatch.setattr(f"torchcal.{module}.in_parallel", lambda kernel, *_: pytest.fail(kernel.__name__))
    fit = tc.fit_effects(tc.datasets.model_assisted(800, 200).data, outcome="outcome", treatment="treatment")
    assert fit.ate().std_error > 0


def test_a_step_at_the_optimum_leaves_the_users_autograd_graph_valid():
    model, objective = nn.LinearModel(X.shape[1]), optim.Objective(nn.GaussianLoss(), X, Y)
    optimizer = optim.FisherScoring(model.parameters(), optim.Lasso(0.1))
    optimizer.solve(objective)
    squares = model.coef.square().sum()
    optimizer.step(objective)
    squares.backward()
    assert torch.equal(model.coef.grad, 2 * model.coef)


def test_an_expected_weight_may_require_a_gradient():
    folds, weight = optim.stratified_folds(ARM), torch.ones(len(Y), dtype=torch.float64, requires_grad=True)
    objective = optim.Objective(nn.GaussianLoss(), X, Y, folds=folds, expected_weight=weight)
    assert optim.solve_path(objective, lambdas=[0.1], curvature="expected").stopped == "grid"
