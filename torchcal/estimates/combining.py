"""Puts the estimates of several fits together, with the covariances that shared units and clusters give them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch

from torchcal.errors import DataError
from torchcal.estimates.arithmetic import joined
from torchcal.estimates.estimates import Estimates
from torchcal.estimates.sampling import Sampling
from torchcal.runtime.precision import precise
from torchcal.runtime.sums import RowSums


@precise
def stack(estimates: Mapping[str, Estimates] | Sequence[Estimates]) -> Estimates:
    """Put estimates from the same rows into one `Estimates`, with their joint covariance.

    Args:
        estimates: A dict, whose keys name the terms: `"<key>"` for an entry with one term, and otherwise
            `"<key>: <term>"`. Or a list, whose terms keep their names, after their entry's position if any repeat.

    Raises:
        DataError: If the estimates differ in rows, sample weights or clusters, or only some are on the log scale.
    """
    parts = list(estimates.values() if isinstance(estimates, Mapping) else estimates)
    if not parts or not all(isinstance(part, Estimates) for part in parts):
        raise DataError("stack needs a dict or a list of Estimates, as in stack({'ATE': fit.ate(), 'ATT': fit.att()}).")
    if len({part._log_scale for part in parts}) > 1:
        raise DataError(
            "Some of these estimates are ratios, whose intervals are on the log scale, and some are not. Stack the "
            "ratios apart, or take their logarithms first, with transform(torch.log)."
        )
    terms = [term for part in parts for term in part.terms]
    if isinstance(estimates, Mapping):
        terms = [
            f"{key}: {t}" if len(part.terms) > 1 else str(key) for key, part in estimates.items() for t in part.terms
        ]
    elif len(set(terms)) < len(terms):
        terms = [f"{position}: {term}" for position, part in enumerate(parts) for term in part.terms]
    return replace(joined(parts, terms), _log_scale=parts[0]._log_scale)


def combine(results: Sequence[Estimates], units: Sequence[np.ndarray], terms: Sequence[str]) -> Estimates:
    """All the results' terms, on the union of their units in increasing order.

    Args:
        units: For each result, a distinct number for the unit of each of its rows. The results may share units, and
            must then give them the same sample weights and cluster numbers.
    """
    if len(results) == 1 and (np.diff(units[0]) > 0).all():
        return joined(results, terms)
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
    return joined(widened, terms)
