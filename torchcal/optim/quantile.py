"""Lasso-penalized weighted quantile regression, solved exactly."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcal.design.base import Design
from torchcal.design.dense import DenseBlock
from torchcal.design.wrapping import as_design
from torchcal.errors import DataError
from torchcal.nn.losses import CheckLoss, SmoothedCheckLoss
from torchcal.optim.extent import occupied
from torchcal.optim.interior import interior_iterates
from torchcal.optim.objective import Objective
from torchcal.optim.path import CrossValidation, Path, PathSolver, host_tensor
from torchcal.optim.penalties import Lasso
from torchcal.runtime.precision import precise

_FEW_COLUMNS = 30
_RANKING_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class QuantileResult:
    """The outcome of an exact solve.

    Attributes:
        status: `"converged"` or `"max_steps"`.
        coef: The coefficients `(1, 1 + p)`, intercept first, on the CPU.
        objective: The penalized objective.
        duality_gap: How far the objective can be above its minimum, relative to that of the best constant.
    """

    status: str
    coef: Tensor
    objective: float
    duality_gap: float

    @property
    def converged(self) -> bool:
        """Whether the duality gap is within the tolerance."""
        return self.status == "converged"


def _weighted_quantile(values: Tensor, mass: Tensor, quantile: float) -> float:
    """The least value with this share of the mass at or below it."""
    ranked, order = values.sort()
    # A running sum of floats has no deterministic form on CUDA. One of integers has, and these lose nothing of note.
    cumulative = (mass[order] / mass.sum() * 2**60).long().cumsum(0)
    return float(ranked[(cumulative < int(quantile * int(cumulative[-1]))).sum()])


class QuantileProblem:
    """`Σ_i s_i weight_i ρ_τ(target_i, η_i) / Σ_i s_i`, plus a Lasso penalty (Tan 2022, equation 31).

    An interior point method solves it on a growing working set of columns, and a dual solution that is feasible for
    every column certifies the result. Ties, as in a 0/1 target, do no harm: where the minimum is not unique, the
    result lies inside the set of minima. The arguments are those of `Objective`, for one output.
    """

    @precise
    def __init__(
        self,
        loss: CheckLoss,
        x: Tensor | Design,
        target: Tensor,
        *,
        weight: Tensor | None = None,
        sample_weight: Tensor | None = None,
        folds: Tensor | None = None,
        tolerance: float = 1e-8,
    ) -> None:
        self.loss, self.tolerance = loss, tolerance
        design = self._design = as_design(x)
        # The last steps need float64, so a device without it hands the working set to the host.
        self._device = design.device if design.accurate == torch.float64 else torch.device("cpu")
        if any(v is not None and v.shape != (design.n_rows,) for v in (target, weight, sample_weight)):
            raise DataError(f"target, weight and sample_weight must be vectors of {design.n_rows} entries, one a row.")
        values = target.detach().to(self._device).double()
        mass = torch.ones_like(values) if sample_weight is None else sample_weight.to(self._device).double()
        mass = mass / mass.sum() * (1 if weight is None else weight.detach().to(self._device))
        if not bool(values.isfinite().all() & mass.isfinite().all() & (mass >= 0).all() & (mass > 0).any()):
            raise DataError("Targets and weights must be finite, and weights not negative nor all zero.")
        mass = mass.where(mass > 1e-14 * mass.max(), 0)
        self._rows = occupied(mass.unsqueeze(1))
        self._kept = mass[self._rows].nonzero()[:, 0]
        self._mass, own = mass[self._rows][self._kept], values[self._rows][self._kept]

        self._shift = _weighted_quantile(own, self._mass, loss.quantile)
        self._target = own - self._shift
        self._null = float(self._mass @ loss.terms(torch.zeros_like(own), self._target))
        self._spread = float(self._mass @ self._target.abs() / self._mass.sum())
        self._previous: tuple[np.ndarray, np.ndarray] | None = None
        self._smooth_target = (values - self._shift).to(design.accurate).to(design.device)
        self._smooth_options = weight, sample_weight
        self._folds = folds

    def _smoothed(self, penalty: Lasso, folds: Tensor | None) -> PathSolver:
        """A solver of the smoothed loss, whose bandwidth falls with the effective sample size."""
        effective = float(self._mass.sum() ** 2 / self._mass.square().sum())
        bandwidth = 0.25 * self._spread * (math.log(self._design.width + 1) / effective) ** 0.25
        loss = SmoothedCheckLoss(self.loss.quantile, bandwidth or 1.0)
        weight, sample_weight = self._smooth_options
        objective = Objective(
            loss, self._design, self._smooth_target, weight=weight, sample_weight=sample_weight, folds=folds
        )
        return PathSolver(objective, penalty, tolerance=_RANKING_TOLERANCE)

    def _pull(self, multipliers: Tensor) -> np.ndarray:
        """Every column's product with the rows' multipliers."""
        design = self._design
        padded = multipliers.new_zeros(1, self._rows.stop - self._rows.start).index_copy_(
            1, self._kept, multipliers[None]
        )
        total = multipliers.new_zeros(design.width)
        for span in design.spans(self._rows):
            part, block = padded[:, span.start - self._rows.start : span.stop - self._rows.start], design.block(span)
            if self._device != design.device:
                block = DenseBlock(block.dense().to(self._device))
            total += block.moments(part)[0]
        return total.cpu().numpy()

    def _columns(self, columns: np.ndarray) -> Tensor:
        design = self._design
        x = torch.cat([design.read(block, columns) for block in design.spans(self._rows, len(columns))], dim=1)
        return (x if len(self._kept) == x.shape[1] else x[:, self._kept.to(x.device)]).to(self._device).double()

    def _start_from(self, smoothed: PathSolver, coef: Tensor) -> None:
        """Take a smoothed solution's coefficients and multipliers as the next start."""
        predictor = self._design.predict(coef.numpy(), self._rows)[:, 0].to(self._device)[self._kept].double()
        slope = smoothed.objective.loss.cumulant(predictor, self._target)[1]
        self._previous = coef[0].numpy(), np.abs(self._pull(self._mass * (self.loss.quantile - slope)))

    @precise
    def solve(self, penalty: Lasso | None = None) -> QuantileResult:
        """Minimize exactly, starting from the last solution if there is one."""
        penalty = penalty or Lasso()
        width = self._design.width
        thresholds = penalty._thresholds(width)
        allowed = np.isfinite(thresholds)
        if not self._null:
            return self._result(np.zeros(width), 0.0, 0.0)
        if self._previous is None and penalty.lam and allowed.sum() > _FEW_COLUMNS:
            smoothed = self._smoothed(penalty, None)
            path = smoothed.walk(smoothed.approach(penalty.lam))
            self._start_from(smoothed, path.coef[-1] if len(path.coef) else torch.zeros_like(smoothed.coef))
        start, pull = self._previous or (np.zeros(width), np.full(width, np.inf))
        candidates = np.flatnonzero(allowed & (pull >= 0.8 * thresholds))
        limit = 2 * np.count_nonzero(start) + _FEW_COLUMNS
        candidates = candidates[np.argsort(thresholds[candidates] - pull[candidates], kind="stable")[:limit]]
        columns = np.union1d(candidates, np.flatnonzero(allowed & ((start != 0) | (thresholds == 0))))
        while True:
            result, pull = self._solve_on(columns, thresholds, start)
            outside = np.setdiff1d(np.flatnonzero(allowed), columns)
            if result is not None:
                start = result.coef[0].numpy().copy()
                start[0] -= self._shift
                self._previous = start, pull
                return result
            near = outside[pull[outside] > 0.85 * thresholds[outside]]
            near = near[np.argsort(thresholds[near] - pull[near], kind="stable")[: len(columns) + _FEW_COLUMNS]]
            columns = np.union1d(columns, near)

    def _solve_on(
        self, columns: np.ndarray, thresholds: np.ndarray, start: np.ndarray
    ) -> tuple[QuantileResult | None, np.ndarray]:
        """Solve on some columns, and return the size of each column's pull. No result means that others must join."""
        x, tau = self._columns(columns), self.loss.quantile
        strengths = torch.from_numpy(thresholds[columns]).to(self._device)
        outside = np.ones(len(thresholds), dtype=bool)
        outside[columns] = False
        best = QuantileResult("max_steps", host_tensor(start[None]), math.inf, math.inf)
        pull, checks = np.zeros(len(thresholds)), [1e-4, 1e-2] if np.isfinite(thresholds[outside]).any() else []
        first = torch.from_numpy(start[columns]).to(self._device)
        for coef, multipliers, gap in interior_iterates(
            x, self._target, (tau - 1) * self._mass, tau * self._mass, strengths, first
        ):
            finishing = gap <= self.tolerance * self._null
            if not finishing and not (checks and gap <= checks[-1] * self._null):
                continue
            checks = [level for level in checks if level * self._null < gap]
            pull = np.abs(self._pull(multipliers))
            if (pull[outside] > thresholds[outside]).any():
                return None, pull
            if not finishing:
                continue
            # A coefficient that is small beside its constraint's slack is zero at the optimum.
            own_pull = torch.from_numpy(pull[columns]).to(self._device)
            rounded = coef.where(coef.abs() * strengths >= self._spread * (strengths - own_pull), 0)
            for candidate in (rounded, coef):
                value = float(self._mass @ self.loss.terms(candidate @ x, self._target) + strengths @ candidate.abs())
                # Rounding errors leave the multipliers slightly infeasible, which is charged to the gap.
                bound = float(self._target @ multipliers - (own_pull - strengths).relu() @ coef.abs())
                full = np.zeros(len(thresholds))
                full[columns] = candidate.cpu().numpy()
                result = self._result(full, value, max(value - bound, 0.0) / self._null)
                if result.converged and candidate is rounded:
                    return result, pull
                best = min(best, result, key=lambda item: item.duality_gap)
            if gap <= 1e-6 * self.tolerance * self._null:
                break
        return best, pull

    def _result(self, coef: np.ndarray, value: float, gap: float) -> QuantileResult:
        coef[0] += self._shift
        return QuantileResult(
            "converged" if gap <= self.tolerance else "max_steps", host_tensor(coef[None]), value, gap
        )

    @precise
    def path(self, lambdas: Sequence[float], penalty: Lasso | None = None) -> Path:
        """Solve exactly along `lambdas`, largest first. `penalty` gives the factors."""
        grid, results = sorted(map(float, lambdas), reverse=True), []
        stopped = "grid"
        for lam in grid:
            result = self.solve(replace(penalty or Lasso(), lam=lam))
            if not result.converged:
                stopped = result.status
                break
            results.append(result)
        coef = host_tensor([result.coef.numpy() for result in results]).view(len(results), 1, self._design.width)
        return Path(host_tensor(grid[: len(results)]), coef, host_tensor([r.duality_gap for r in results]), stopped)

    @precise
    def cross_validate(self, cv: CrossValidation | None = None, penalty: Lasso | None = None) -> Path:
        """Rank a grid of penalties on the problem's folds, by the smoothed loss.

        The path's coefficients and losses are the smoothed ones. Pass the selected penalty to `solve` for the fit.
        """
        smoothed = self._smoothed(penalty or Lasso(), self._folds)
        path = smoothed.cross_validate(cv or CrossValidation())
        if path.selected is not None:
            self._start_from(smoothed, path.coef[path.selected].clone())
        path.coef[:, :, 0] += self._shift
        return path
