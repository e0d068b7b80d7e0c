"""Sequences and parameters in the form that the kernels take."""

from collections.abc import Sequence

import numpy as np

from seqzoo.arrays import Bools, Floats, Ints
from seqzoo.data import Sequences
from seqzoo.data.symbols import MISSING
from seqzoo.kernels.panel.baum_welch import pack
from seqzoo.kernels.panel.forward_backward import Mixture, Panel

#: One HMM's initial, transition and emission probabilities.
type Hmm = tuple[Floats, Floats, Floats]


def kernel_codes(data: Sequences, cells: Ints) -> Ints:
    """Give some cells' codes, with a missing one numbered after the alphabet."""
    codes = data.codes[cells]
    return np.where(codes == MISSING, len(data.alphabet), codes)


def patterns(data: Sequences) -> tuple[Floats, Ints]:
    """Give the distinct rows of the membership design, ones first, and each sequence's row."""
    if not data.covariates.terms:
        return np.ones((1, 1)), np.zeros(len(data), np.int64)
    rows, which = np.unique(data.covariates.values, axis=0, return_inverse=True)
    return np.insert(rows, 0, 1.0, axis=1), which.ravel()


def build_panel(data: Sequences) -> tuple[Panel, Ints]:
    """Merge equal sequences and drop those of no weight. Also gives the cells that were kept."""
    distinct, (rows, pattern) = data.distinct, patterns(data)
    counted = data.weights > 0
    cases, which = np.unique((distinct.inverse * len(rows) + pattern)[counted], return_inverse=True)
    owners, case_pattern = np.divmod(cases, len(rows))
    kept, case_starts = np.unique(owners, return_index=True)
    lengths = np.diff(distinct.bounds)
    cells = distinct.cells[np.repeat(np.isin(np.arange(len(lengths)), kept), lengths)]
    panel = Panel(
        kernel_codes(data, cells),
        np.concatenate([[0], np.cumsum(lengths[kept])]),
        np.append(case_starts, len(cases)),
        case_pattern,
        np.bincount(which, data.weights[counted]),
    )
    return panel, cells


def as_mixture(hmms: Sequence[Hmm], prior: Floats) -> Mixture:
    """Pad HMMs to a common size. ``prior`` is (patterns, clusters)."""
    sizes = np.array([len(initial) for initial, _, _ in hmms])
    flat = np.concatenate([matrix for hmm in hmms for matrix in hmm], axis=None)
    return pack(prior, flat, sizes, hmms[0][2].shape[1])


def as_hmms(mixture: Mixture) -> list[Hmm]:
    """Take the padding off again."""
    return [
        (mixture.initial[k, :h], mixture.transition[k, :h, :h], mixture.emission[k, :h, :-1])
        for k, h in enumerate(mixture.sizes.tolist())
    ]


def select_sequences(panel: Panel, chosen: Bools) -> Panel:
    """Keep some sequences of a panel that has one case for each."""
    lengths = np.diff(panel.bounds)
    return Panel(
        panel.codes[np.repeat(chosen, lengths)],
        np.concatenate([[0], np.cumsum(lengths[chosen])]),
        np.arange(np.count_nonzero(chosen) + 1),
        panel.pattern[chosen],
        panel.weight[chosen],
    )
