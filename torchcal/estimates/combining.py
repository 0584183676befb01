"""Combines the estimates of several fits, with the covariances that arise from shared units and clusters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcal.errors import DataError
from torchcal.estimates.arithmetic import concatenate_estimates
from torchcal.estimates.estimates import Estimates
from torchcal.estimates.sampling import Sampling
from torchcal.runtime.precision import in_full_precision
from torchcal.runtime.sums import RowSums


@in_full_precision
def stack(estimates: Mapping[str, Estimates] | Sequence[Estimates]) -> Estimates:
    """Put estimates from the same rows into one `Estimates`, with their joint covariance.

    Args:
        estimates: A dict or a list of `Estimates`. A dict's keys name the terms: `"<key>"` for an entry with one term,
            and `"<key>: <term>"` otherwise. A list's terms keep their names, unless a name repeats: then every name is
            prefixed with its entry's position.

    Returns:
        One `Estimates` with the terms of all the entries, in order.

    Raises:
        DataError: If there are no entries, if an entry is not an `Estimates`, if the entries differ in their rows,
            sample weights, clusters or strata, or if only some of them are ratios with intervals on the log scale.
    """
    parts = list(estimates.values() if isinstance(estimates, Mapping) else estimates)
    if not parts or not all(isinstance(part, Estimates) for part in parts):
        raise DataError("stack needs a dict or a list of Estimates, as in stack({'ATE': fit.ate(), 'ATT': fit.att()}).")
    if len({part._log_scale for part in parts}) > 1:
        raise DataError(
            "Some of these estimates are ratios, whose intervals are on the log scale, and some are not. Stack the "
            "ratios separately, or take their logarithms first, with transform(torch.log)."
        )
    terms = [term for part in parts for term in part.terms]
    if isinstance(estimates, Mapping):
        terms = [
            f"{key}: {term}" if len(part.terms) > 1 else str(key)
            for key, part in estimates.items()
            for term in part.terms
        ]
    elif len(set(terms)) < len(terms):
        terms = [f"{position}: {term}" for position, part in enumerate(parts) for term in part.terms]
    return replace(concatenate_estimates(parts, terms), _log_scale=parts[0]._log_scale)


def combine_across_units(results: Sequence[Estimates], units: Sequence[np.ndarray], terms: Sequence[str]) -> Estimates:
    """Concatenate the terms of several results, on the union of their units in increasing order.

    Args:
        results: The estimates to combine.
        units: For each result, a distinct number for the unit of each of its rows. Results that share units must give
            them the same sample weights, and the same numbers for their clusters and strata.
        terms: The names of all the terms.
    """
    if len(results) == 1 and (np.diff(units[0]) > 0).all():
        return concatenate_estimates(results, terms)
    union, first = np.unique(np.concatenate(units), return_index=True)
    sampling = _union_sampling([result._sampling for result in results], first)
    influence = influence_on_all_units(results, [*map(union.searchsorted, units)], sampling)
    widths = [len(result.terms) for result in results]
    padded = []
    for result, result_units, columns in zip(results, units, influence.split(widths, 1), strict=True):
        positions = torch.from_numpy(union.searchsorted(result_units)).to(influence.device)
        small_sample = result._small_sample and result._small_sample.padded(positions, len(union))
        padded.append(replace(result, influence=columns, _sampling=sampling, _small_sample=small_sample))
    return concatenate_estimates(padded, terms)


def influence_on_all_units(results: Sequence[Estimates], units: Sequence[np.ndarray], sampling: Sampling) -> Tensor:
    """Return all the results' influence values on the units of a `sampling`, of which each result has some `units`.

    A result may give a unit another sample weight than `sampling` does. No covariance is computed, so the memory is
    linear in the terms.
    """
    widths = [len(result.terms) for result in results]
    influence = results[0].influence.new_zeros(sampling.n, sum(widths))
    for result, result_units, columns in zip(results, units, influence.split(widths, 1), strict=True):
        positions = torch.from_numpy(result_units).to(influence.device)
        ratio = result._sampling.weight / sampling.weight[positions] * (sampling.n / result._sampling.n)
        columns[positions] = result.influence * ratio.unsqueeze(1)
    return influence


def _union_sampling(samplings: Sequence[Sampling], first: np.ndarray) -> Sampling:
    """Return the sampling of a union of units, given the position of each among the `samplings`' rows in turn."""
    rows = torch.from_numpy(first).to(samplings[0].weight.device)
    weight = torch.cat([part.weight * part.weight_scale for part in samplings])[rows]
    clusters = [part.clusters for part in samplings if part.clusters is not None]
    strata = [part.strata for part in samplings if part.strata is not None]
    union_strata = replace(strata[0], codes=torch.cat([part.codes for part in strata])[rows]) if strata else None
    return Sampling.from_weights(weight, torch.cat(clusters)[rows] if clusters else None, RowSums(), union_strata)
