"""A primal-dual interior point method for the linear program of penalized quantile regression."""

from collections.abc import Iterator

import torch
from torch import Tensor

_MAX_STEPS = 80


def interior_iterates(
    x: Tensor, response: Tensor, lower: Tensor, upper: Tensor, thresholds: Tensor, coef: Tensor
) -> Iterator[tuple[Tensor, Tensor, float]]:
    """Yield coefficients, row multipliers and their complementarity gap, step after step.

    The program is the dual of the regression: maximize `response · d` over `lower ≤ d ≤ upper`, subject to
    `|x d| ≤ thresholds`, for regressors `x` `(k, n)`. Each penalized regressor gets one more bounded variable, which
    turns its inequality into an equation. `d = 0` is strictly inside the bounds, so every iterate is feasible. The
    steps are Mehrotra's predictor and corrector, from the coefficients `coef`.
    """
    n = len(response)
    penalized = thresholds.nonzero()[:, 0]
    bound = thresholds[penalized]

    def forward(variables: Tensor) -> Tensor:
        return (x @ variables[:n]).index_add_(0, penalized, variables[n:])

    def backward(slopes: Tensor) -> Tensor:
        return torch.cat([slopes @ x, slopes[penalized]])

    cost = torch.cat([response, torch.zeros_like(bound)])
    slack = torch.stack([torch.cat([-lower, bound]), torch.cat([upper, bound])])
    sign = slack.new_tensor([[1.0], [-1.0]])
    point = torch.zeros_like(cost)
    residual = cost - backward(coef)
    price = (-sign * residual).relu_()
    price += (slack * price).mean().clamp(min=1e-12 * float(upper.mean())) / slack.mean(0)

    def direction(root: Tensor, spread: Tensor, pull: Tensor, push: Tensor | None) -> tuple[Tensor, ...]:
        """Newton's step towards `slack · price = slack · push`, and the longest primal and dual lengths."""
        pull = pull if push is None else pull + push[0] - push[1]
        slopes = torch.cholesky_solve(forward(torch.addcmul(point, spread, pull)).unsqueeze(1), root)[:, 0]
        moves = sign * (spread * (pull - backward(slopes)))
        relative = moves / slack
        changes = -price * (1 + relative) if push is None else push - price * (1 + relative)
        lengths = torch.stack([relative.min(), (changes / price).min()]).neg_().clamp_(min=0.9995).reciprocal_()
        return slopes, moves, changes, lengths.mul_(0.9995)

    gap = (slack * price).sum()
    for _ in range(_MAX_STEPS):
        spread = (price / slack).sum(0).reciprocal_()
        normal = (x * spread[:n]) @ x.T
        diagonal = normal.diagonal()
        diagonal.index_add_(0, penalized, spread[n:])
        for ridge in (1e-14, 1e-11, 1e-8):  # Regressors may be collinear, and the last systems are badly scaled.
            diagonal.mul_(1 + ridge).add_(1e-300)
            root, failed = torch.linalg.cholesky_ex(normal)
            if not failed:
                break
        else:
            return
        _, moves, changes, lengths = direction(root, spread, residual, None)
        reached = (torch.addcmul(slack, moves, lengths[0]) * torch.addcmul(price, changes, lengths[1])).sum()
        centre = (reached / gap) ** 3 * gap / slack.numel()
        slopes, moves, changes, lengths = direction(root, spread, residual, (centre - moves * changes) / slack)
        point = torch.addcmul(point, moves[0], lengths[0])
        slack = torch.addcmul(slack, moves, lengths[0])
        price = torch.addcmul(price, changes, lengths[1])
        coef = torch.addcmul(coef, slopes, lengths[1])
        residual = cost - backward(coef)
        gap = (slack * price).sum()
        yield coef, point[:n], float(gap)
