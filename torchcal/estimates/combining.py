"""Puts the estimates of several fits together, with the covariances that shared units and clusters give them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torchcal.estimates.estimates import Estimates
from torchcal.estimates.sampling import Sampling
from torchcal.runtime.sums import RowSums


def combine(results: Sequence[Estimates], units: Sequence[np.ndarray], terms: Sequence[str]) -> Estimates:
    """All the results' terms, on the union of their units in increasing order.

    Args:
        units: For each result, a distinct number for the unit of each of its rows. The results may share units, and
            must then give them the same sample weights and cluster numbers.
    """
    if len(results) == 1 and (np.diff(units[0]) > 0).all():
        return side_by_side(results, terms)
    samplings, device = [result._sampling for result in results], results[0].estimate.device
    union, first = np.unique(np.concatenate(units), return_index=True)
    rows = torch.from_numpy(first).to(device)
    weight = torch.cat([own.weight * own.unit for own in samplings])[rows]
    clusters = [own.clusters for own in samplings if own.clusters is not None]
    sampling = Sampling.of(weight, torch.cat(clusters)[rows] if clusters else None, RowSums())
    columns = []
    for result, own, numbers in zip(results, samplings, units, strict=True):
        share = own.n * own.unit / (sampling.n * sampling.unit)
        columns.append(result.influence.new_zeros(len(union), len(result.terms)))
        columns[-1][torch.from_numpy(union.searchsorted(numbers)).to(device)] = result.influence / share
    widened = [replace(result, influence=own, _sampling=sampling) for result, own in zip(results, columns, strict=True)]
    return _joined(widened, terms)


def side_by_side(results: Sequence[Estimates], terms: Sequence[str]) -> Estimates:
    """All the terms of results that have the same rows."""
    return replace(results[0], terms=tuple(terms)) if len(results) == 1 else _joined(results, terms)


def _joined(results: Sequence[Estimates], terms: Sequence[str]) -> Estimates:
    estimate, sampling = torch.cat([result.estimate for result in results]), results[0]._sampling
    influence = torch.cat([result.influence for result in results], dim=1)
    joined = Estimates(tuple(terms), estimate, influence, sampling.covariance(influence), sampling, results[0]._outcome)
    return replace(joined, _effects=all(result._effects for result in results), _meaning=results[0]._meaning)
