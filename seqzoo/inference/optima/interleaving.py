"""One equally weighted sample, from runs of chains that each kept to their own basin."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from seqzoo.arrays import Floats, Ints

_STRETCH = 50


def allot(masses: Floats, n_draws: int) -> Ints:
    """Share out the draws in proportion, to within one."""
    ends = np.round(np.cumsum(masses) / masses.sum() * n_draws).astype(np.int64)
    return np.diff(ends, prepend=0)


def arrange(masses: Floats, errors: Floats, n_draws: int, rng: np.random.Generator) -> Ints:
    """Give the optimum of each draw, chain after chain.

    The masses are estimates, and the chains must not look as if they knew them better. A share
    with standard error ``se`` is as good as one of ``p (1 - p) / se^2`` independent draws. So the
    optimum changes no more often than that, and R-hat and the ESS show how well it is known.
    """
    counts = allot(masses, n_draws)
    present = (counts > 0) & (counts < n_draws)
    variances = (masses * (1 - masses))[present].clip(min=1e-300)
    length = math.ceil(n_draws * (errors[present] ** 2 / variances).max(initial=0.0))
    labels = np.arange(len(masses)).repeat(counts)
    stretches = np.array_split(labels, max(1, n_draws // max(length, 1)))
    return np.concatenate([stretches[i] for i in rng.permutation(len(stretches))])


def choose(labels: Ints, cells: Ints) -> Ints:
    """Give, for each wanted label, the position of a draw that is in that cell.

    A cell's draws are taken in evenly spaced stretches, so that all its chains count and their
    autocorrelation stays. If they are too few, each is repeated in its place.
    """
    positions = np.empty(len(labels), np.int64)
    for k in np.unique(labels):
        pool, n_wanted = np.flatnonzero(cells == k), int((labels == k).sum())
        within = np.arange(n_wanted) % (_STRETCH if n_wanted <= len(pool) else 1)
        firsts = (np.arange(n_wanted) - within) * len(pool) // n_wanted
        positions[labels == k] = pool[firsts + within]
    return positions


def assemble(runs: Sequence[xr.DataTree], positions: Ints) -> xr.DataTree:
    """Give the first run, with the draws at ``positions`` among those of all the runs."""
    result = runs[0].copy()
    for name, node in runs[0].children.items():
        group = node.to_dataset()
        if name.startswith("warmup") or not {"chain", "draw"} <= group.sizes.keys():
            continue
        for key, variable in group.data_vars.items():
            if variable.dims[:2] == ("chain", "draw"):
                arrays = [run[name][str(key)].to_numpy() for run in runs]
                pool = np.concatenate([array.reshape(-1, *array.shape[2:]) for array in arrays])
                group[key] = variable.copy(data=pool[positions].reshape(variable.shape))
        result[name] = group
    return result
