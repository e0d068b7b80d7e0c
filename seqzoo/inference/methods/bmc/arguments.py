"""What the functions of ``seqzoo.bmc`` require of a fit."""

import numpy as np

from seqzoo.inference.results import Fit, require_fit
from seqzoo.models.bmc.model import BlockMarkovChain

#: The most symbols for which a function may form an n x n array.
DENSE_LIMIT = 5000


def require_block_chain(fit: Fit, function: str, *, max_order: float = np.inf) -> BlockMarkovChain:
    """Give a fit's block Markov chain, or say that it is something else."""
    require_fit(fit, function)
    if not isinstance(fit.model, BlockMarkovChain) or fit.model.order > max_order:
        orders = "" if max_order == np.inf else " of order 0 or 1"
        raise ValueError(f"{function} takes a fit of BlockMarkovChain{orders}, not of {fit.model}.")
    return fit.model
