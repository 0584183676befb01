"""Warm-started paths of penalties, and cross-validation along them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.errors import DataError, require_choice
from torchcal.nn.models import LinearModel
from torchcal.optim.objective import Objective
from torchcal.optim.penalties import Lasso
from torchcal.optim.scoring import FisherScoring, SolverResult
from torchcal.runtime.precision import precise

# An extended path ends at this share of λ_max, which a final fit at the default tolerance still resolves to 1%.
_DEEPEST_RATIO = 1e-5
# Beyond the grid, the KKT residual is held to this share of the penalty: what it is at the default grid's end.
_RESIDUAL_SHARE = 0.01
# A rise of the held-out loss is clear at this many of its standard errors over the folds. On the papers' designs,
# ACIC 2016, IHDP and two dense designs, no path that had turned by more than 0.1 came back.
_CLEAR_RISE = 0.5


@dataclass(frozen=True, eq=False, init=False)
class CrossValidation:
    """How to choose a penalty by cross-validating its own loss.

    Attributes:
        folds: A number of folds, drawn within each arm, or a fold label for each row.
        n_lambdas: The size of the grid, which falls geometrically from λ_max: 21 by default.
        min_ratio: The grid's smallest penalty, relative to λ_max: 0.01 by default.
        rule: `"min"` takes the best penalty, and `"1se"` the largest within one standard error of it.
        patience: Stop this many grid points past the best one. None runs the whole grid.
        extend: Whether to go on past the grid, in steps of the same ratio, for as long as the last penalty is the
            best. Left out, it is True unless `n_lambdas` or `min_ratio` is given.
    """

    folds: Any = 5
    n_lambdas: int = 21
    min_ratio: float = 0.01
    rule: str = "min"
    patience: int | None = 3
    extend: bool = False

    def __init__(
        self,
        folds: Any = 5,
        n_lambdas: int | None = None,
        min_ratio: float | None = None,
        rule: str = "min",
        patience: int | None = 3,
        extend: bool | None = None,
    ) -> None:
        # Written out, since a grid that is given must be told from the default one.
        require_choice("extend", extend, (None, True, False))
        vars(self).update(
            folds=folds,
            n_lambdas=self.n_lambdas if n_lambdas is None else n_lambdas,
            min_ratio=self.min_ratio if min_ratio is None else min_ratio,
            rule=rule,
            patience=patience,
            extend=n_lambdas is None and min_ratio is None if extend is None else extend,
        )
        self._check()

    def _check(self) -> None:
        require_choice("rule", self.rule, ("min", "1se"))
        counts = {"n_lambdas": (self.n_lambdas, 2), "patience": (1 if self.patience is None else self.patience, 1)}
        if not hasattr(self.folds, "__len__"):
            counts["folds"] = (self.folds, 2)
        for name, (value, least) in counts.items():
            if not isinstance(value, Integral) or value < least:
                raise DataError(f"CrossValidation has {name}={value!r}. Give an integer, {least} or more.")
        if not isinstance(self.min_ratio, Real) or not 0 < self.min_ratio < 1:
            raise DataError(f"CrossValidation has min_ratio={self.min_ratio!r}. Give a number between 0 and 1.")

    def grid(self, lambda_max: float) -> list[float]:
        """The penalties to try, largest first."""
        return [lambda_max * self.min_ratio ** (j / (self.n_lambdas - 1)) for j in range(self.n_lambdas)]

    def _extension(self, lambda_max: float) -> list[float]:
        """The penalties that may follow the grid."""
        steps = self.n_lambdas - 1
        last = math.floor(steps * math.log(_DEEPEST_RATIO, self.min_ratio) + 1e-9) if self.extend else 0
        return [lambda_max * self.min_ratio ** (j / steps) for j in range(self.n_lambdas, last + 1)]


@dataclass(frozen=True, eq=False)
class Path:
    """Converged solutions along falling penalties. Its tensors are on the CPU.

    Attributes:
        lambdas: The penalties solved, `(L,)`.
        coef: The coefficients on all the rows, `(L, outputs, 1 + p)`.
        kkt_residuals: Each solve's KKT residual relative to λ_max (its duality gap, for the check loss), `(L,)`.
        stopped: Why the path ends: `"grid"`, `"patience"`, or the status of the solve that failed next, which is
            `"unbounded"` or `"max_steps"`.
        fold_losses: Each fold's held-out loss, `(L, folds)`, if there were folds.
        selected: The index that cross-validation chose, if it ran.
    """

    lambdas: Tensor
    coef: Tensor
    kkt_residuals: Tensor
    stopped: str
    fold_losses: Tensor | None = None
    selected: int | None = None


class PathSolver:
    """One `FisherScoring` run that is carried from penalty to penalty, from the model with no penalized regressor."""

    def __init__(self, objective: Objective, penalty: Lasso, *, tolerance: float, curvature: str = "observed") -> None:
        self.objective, self.penalty = objective, penalty
        self.model = LinearModel(objective.width - 1, objective.outputs, batch=objective.batch, device="cpu")
        self.optimizer = FisherScoring(self.model.parameters(), tolerance=tolerance, curvature=curvature)
        factors = penalty._column_factors(objective.width)
        self.optimizer.penalty = replace(penalty, lam=1.0, factors=np.where(factors[1:] > 0, np.inf, 0.0))
        self.null = self.optimizer._advance(objective)

        space = self.optimizer._workspace
        assert space is not None
        self.lambda_max = 0.0
        if self.null.converged:
            pull = space.pull(penalty._norm_kind(objective.outputs))
            strongest = float(np.divide(pull, factors, out=np.zeros_like(pull), where=factors > 0).max())
            resolution = max(1e-10, 30 * torch.finfo(objective.precision.dtype).eps) * objective.precision.gradient_size
            self.lambda_max = strongest if strongest > resolution else 0.0

    @property
    def coef(self) -> Tensor:
        """A copy of the first problem's coefficients."""
        return self.model.coef.detach()[0].clone()

    @property
    def held_out(self) -> np.ndarray:
        """Each fold's held-out loss."""
        assert self.optimizer._workspace is not None
        return self.optimizer._workspace.held_out[1:]

    def move_to(self, lam: float, losses: Sequence[float] = ()) -> SolverResult:
        """Solve at this penalty, from the last solution.

        Given the path's held-out `losses` so far, give up once this one is plainly not going to be the best.
        """
        self.optimizer.penalty = replace(self.penalty, lam=lam)
        best, before = min(losses, default=math.inf), losses[-1] if losses else math.inf

        def hopeless() -> bool:
            nonlocal before
            last, before = before, self.held_out.mean() if losses else math.nan
            return bool(last > best and before > best and before - best > 4 * (last - before))

        return self.optimizer._advance(self.objective, hopeless)

    def _tighten(self, tolerance: float) -> None:
        options = self.optimizer.param_groups[0]
        options["tolerance"] = min(options["tolerance"], tolerance)

    def approach(self, lam: float) -> list[float]:
        """Penalties that halve from λ_max and end at `lam`, for warm starts."""
        halves = (self.lambda_max / 2**j for j in range(12))
        return [value for value in halves if value > lam * (1 + 1e-9)] + [lam]

    def walk(self, lambdas: Sequence[float], patience: int | None = None, extension: Sequence[float] = ()) -> Path:
        """Solve at each penalty in turn, until one fails or the held-out loss has stopped falling.

        The penalties of the `extension` follow for as long as the last one solved is the best.
        """
        planned, lambdas = len(lambdas), [*lambdas, *extension]
        coefs, residuals = [], []
        losses: list[np.ndarray] = []
        stopped = "grid" if self.null.converged else self.null.status
        best, best_at = math.inf, 0
        for position, lam in enumerate(lambdas if self.null.converged else []):
            if position >= planned:
                if best_at < position - 1:
                    stopped = "grid" if position == planned else "patience"
                    break
                self._tighten(_RESIDUAL_SHARE * lam / self.lambda_max)
            # The last chance is the dearest solve by far. It needn't be begun, or finished, if it can't win.
            last_chance = patience is not None and position - best_at >= patience
            if last_chance and _has_turned(losses[best_at:]):
                stopped = "patience"
                break
            result = self.move_to(lam, [loss.mean() for loss in losses] if last_chance else ())
            if not result.converged:
                stopped = "patience" if result.status == "running" else result.status
                break
            coefs.append(self.coef)
            residuals.append(result.kkt_residual)
            losses.append(self.held_out)
            if self.objective.batch > 1 and losses[-1].mean() < best:
                best, best_at = losses[-1].mean(), position
            elif patience is not None and position - best_at >= patience and position + 1 < planned:
                stopped = "patience"
                break
        return Path(
            host_tensor(lambdas[: len(coefs)]),
            torch.stack(coefs) if coefs else self.coef.unsqueeze(0)[:0],
            host_tensor(residuals),
            stopped,
            host_tensor(losses).view(len(coefs), self.objective.batch - 1) if self.objective.batch > 1 else None,
        )

    def cross_validate(self, cv: CrossValidation) -> Path:
        """Walk the grid, and mark the penalty that the rule selects."""
        top = self.lambda_max
        path = self.walk(cv.grid(top), cv.patience, cv._extension(top)) if top else self.walk([])
        if path.fold_losses is None:
            raise DataError("Cross-validation needs folds. Pass folds= to the Objective.")
        if not len(path.lambdas):
            return path
        losses = path.fold_losses.numpy()
        means = np.nan_to_num(losses.mean(1), nan=np.inf)
        best = int(means.argmin())
        if cv.rule == "1se":
            best = int((means <= means[best] + losses[best].std(ddof=1) / math.sqrt(losses.shape[1])).argmax())
        return replace(path, selected=best)


def _has_turned(losses: Sequence[np.ndarray]) -> bool:
    """Whether the folds' held-out losses, from the best penalty on, rise ever faster, and clearly."""
    if len(losses) < 3 or not np.isfinite(losses).all():
        return False
    rises, total = np.diff(np.mean(losses, axis=1)), losses[-1] - losses[0]
    return bool((np.diff(rises) > 0).all() and total.mean() > _CLEAR_RISE * total.std(ddof=1) / math.sqrt(len(total)))


def host_tensor(values: Any) -> Tensor:
    """Numbers as a float64 tensor on the CPU, whatever the default device."""
    return torch.from_numpy(np.array(values, dtype=np.float64))


@precise
def solve_path(
    objective: Objective,
    penalty: Lasso | None = None,
    lambdas: Sequence[float] | None = None,
    *,
    tolerance: float = 1e-7,
    curvature: str = "observed",
) -> Path:
    """Solve along `lambdas`, largest first, with warm starts. The path ends before the first solve that fails.

    `penalty` gives the norm and the factors; its own `lam` is not used. The default grid is `CrossValidation`'s.
    """
    solver = PathSolver(objective, penalty or Lasso(), tolerance=tolerance, curvature=curvature)
    grid = CrossValidation().grid(solver.lambda_max) if lambdas is None else sorted(map(float, lambdas), reverse=True)
    return solver.walk(grid)


@precise
def cross_validate(
    objective: Objective, penalty: Lasso | None = None, cv: CrossValidation | None = None, *, tolerance: float = 1e-7
) -> Path:
    """Choose a penalty for an objective that has folds. The objective's folds are used, not those of `cv`.

    A penalty at which any fold has no minimum is left out, with all the smaller ones. If that leaves none,
    `selected` is None.
    """
    return PathSolver(objective, penalty or Lasso(), tolerance=tolerance).cross_validate(cv or CrossValidation())


def stratified_folds(strata: Tensor, folds: int = 5, *, seed: int = 0) -> Tensor:
    """Deal each stratum's rows `(n,)` out to the folds, in a random order that its label has no part in."""
    shuffled = torch.from_numpy(np.random.default_rng(seed).permutation(len(strata))).long().to(strata.device)
    grouped, positions = strata[shuffled].sort(stable=True)
    rank = torch.arange(len(strata), device=strata.device) - torch.searchsorted(grouped, grouped)
    return torch.empty_like(rank).index_copy_(0, shuffled[positions], rank % folds)
