"""How far each row's own response has drawn a search's scores towards itself. The variance allows for that."""

import numpy as np
import torch
from torch import Tensor

from torchcal.learners.response import Noise, Response
from torchcal.learners.search.finder import Finder, Found
from torchcal.learners.search.levels import Levels
from torchcal.learners.search.selection import DEGREES

_HIGHEST_LEVERAGE, _RIDGE = 0.9, 1e-5


def score_leverage(finder: Finder, given: Response, model: Found, sets: list[Levels]) -> Tensor:
    """As a share of the row's residual, `(n,)`. The effects of these `sets` of levels count too."""
    spent = DEGREES * (len(model.products) - 1) / max(int(finder.sums.total(given.weight.count_nonzero())), 1)
    if given.clusters is not None:
        spent = max(spent, DEGREES * _share_of_clusters(finder.table.multiply(model.products[1:]), given))
    shares = [torch.full_like(given.weight, spent), *(levels.leverage(given.weight, finder.sums) for levels in sets)]
    shares += [model.smooth.leverage] if model.smooth else []
    return torch.stack(shares).sum(0).clamp(max=1)


def drawn_by_response(finder: Finder, given: Response, model: Found) -> Tensor:
    """In the response's units, `(n,)`: the row's fitted value, less what it would be with the row left out."""
    share = score_leverage(finder, given, model, []).clamp(max=_HIGHEST_LEVERAGE)
    return share / (1 - share) * (given.values - finder.fitted(given, model)) * (given.weight > 0)


def _share_of_clusters(terms: Tensor, given: Response) -> float:
    """The share of the clusters' degrees of freedom that terms take. Each counts as far as it varies between them."""
    assert given.clusters is not None
    centred = terms - (terms @ given.weight / given.weight.sum().clamp(min=1e-30)).unsqueeze(1)
    means = Noise(given.weight, given.clusters).means(centred)
    between, total = (((v * given.weight) @ v.T).cpu().double().numpy() for v in (means, centred))
    unit = np.outer(*[total.diagonal().clip(min=1e-30) ** -0.5] * 2)
    spent = np.trace(np.linalg.solve(total * unit + _RIDGE * np.eye(len(unit)), between * unit))
    return float(spent) / max(len(given.clusters[given.weight > 0].unique()), 1)
