"""Solvers for penalized linear models. The solvers take tensors, and do not depend on treatments or data frames."""

from torchcal.optim.adam import ProximalAdam
from torchcal.optim.objective import Objective
from torchcal.optim.path import CrossValidation, Path, cross_validate, solve_path, stratified_folds
from torchcal.optim.penalties import GroupLasso, Lasso
from torchcal.optim.quantile import QuantileProblem, QuantileResult
from torchcal.optim.scoring import FisherScoring
from torchcal.optim.solver import SolverResult

__all__ = [
    "CrossValidation",
    "FisherScoring",
    "GroupLasso",
    "Lasso",
    "Objective",
    "Path",
    "ProximalAdam",
    "QuantileProblem",
    "QuantileResult",
    "SolverResult",
    "cross_validate",
    "solve_path",
    "stratified_folds",
]
