"""The M-step of a mixture of categorical HMMs, the whole of Baum-Welch, and the gradient."""

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.kernels.compiling import any_bool, any_int, helper, kernel
from seqzoo.kernels.panel.forward_backward import Mixture, Panel, e_step

#: EM drives a probability towards zero geometrically. It is held here, short of the denormal
#: numbers that are slow to compute with. So an estimate is exactly zero only if it has to be.
SMALLEST = 1e-60


@kernel
def m_step(mixture: Mixture, counts: Mixture) -> Mixture:
    """Turn expected counts into probabilities. A row with no weight stays as it was."""
    new = Mixture(
        mixture.sizes,
        mixture.prior.copy(),
        mixture.initial.copy(),
        mixture.transition.copy(),
        mixture.emission.copy(),
    )
    _normalise(counts.prior, new.prior, any_int(0))
    _normalise(counts.initial, new.initial, any_int(0))
    for k in range(len(mixture.sizes)):
        _normalise(counts.transition[k], new.transition[k], any_int(0))
        _normalise(counts.emission[k], new.emission[k], any_int(1))
    return new


@helper
def _normalise(counts: Floats, rows: Floats, n_ignored: int) -> None:
    n_columns = rows.shape[1] - n_ignored
    for i in range(len(rows)):
        weight = 0.0
        for j in range(n_columns):
            weight += counts[i, j]
        if weight > 1e-200:
            for j in range(n_columns):
                rows[i, j] = max(counts[i, j] / weight, SMALLEST) if rows[i, j] > 0.0 else 0.0


@kernel
def baum_welch(panel: Panel, mixture: Mixture, max_iter: int, tol: float) -> tuple[Mixture, Floats]:
    """Run EM without returning to Python, so that threads seldom wait for each other.

    Gives the estimate, and the log-likelihood at the start and after each iteration. ``tol`` is
    relative, as in ``seqzoo.fit``.
    """
    trace, previous = np.empty(max_iter + 1), -np.inf
    for i in range(max_iter + 1):
        trace[i], counts, _ = e_step(panel, mixture)
        if i == max_iter or not abs(trace[i] - previous) >= tol * max(abs(trace[i]), 1.0):
            break
        mixture, previous = m_step(mixture, counts), trace[i]
    return mixture, trace[: i + 1]


@kernel
def pack(prior: Floats, flat: Floats, sizes: Ints, n_symbols: int) -> Mixture:
    """Pad HMMs to a common size. ``flat`` holds each one's initial, transition and emission."""
    n_clusters, largest = len(sizes), 0
    for size in sizes:
        largest = max(largest, size)
    mixture = Mixture(
        sizes.copy(),
        prior.copy(),
        np.zeros((n_clusters, largest)),
        np.zeros((n_clusters, largest, largest)),
        np.ones((n_clusters, largest, n_symbols + 1)),
    )
    _exchange(mixture, flat, any_bool(True))
    return mixture


@helper
def _exchange(mixture: Mixture, flat: Floats, into_mixture: bool) -> None:
    i = 0
    for k, size in enumerate(mixture.sizes):
        for matrix, n_rows, n_columns in (
            (mixture.initial[k : k + 1], any_int(1), size),
            (mixture.transition[k], size, size),
            (mixture.emission[k], size, mixture.emission.shape[2] - 1),
        ):
            for row in range(n_rows):
                for column in range(n_columns):
                    if into_mixture:
                        matrix[row, column] = flat[i]
                    else:
                        flat[i] = matrix[row, column]
                    i += 1


@kernel
def log_likelihood_and_gradient(
    prior: Floats,
    flat: Floats,
    sizes: Ints,
    n_symbols: int,
    symbols: Ints,
    cells: Ints,
    bounds: Ints,
    case_bounds: Ints,
    pattern: Ints,
    weight: Floats,
) -> tuple[float, Floats, Floats]:
    """Give the log-likelihood, then its gradient in ``prior`` and in ``flat``.

    The panel's codes are ``symbols[cells]``, where a negative one is missing.
    """
    codes = np.empty(len(cells), np.int64)
    for i, cell in enumerate(cells):
        codes[i] = symbols[cell] if symbols[cell] >= 0 else n_symbols
    panel = Panel(codes, bounds, case_bounds, pattern, weight)
    log_likelihood, counts, _ = e_step(panel, pack(prior, flat, sizes, n_symbols))
    by_flat = np.empty(len(flat))
    _exchange(counts, by_flat, any_bool(False))
    for count, probability in ((counts.prior.ravel(), prior.ravel()), (by_flat, flat)):
        for i in range(len(count)):
            count[i] = count[i] / probability[i] if probability[i] > 0.0 else 0.0
    return log_likelihood, counts.prior, by_flat
