"""Tools for block Markov chains: preparing data, and testing whether the clusters are real."""

from typing import TYPE_CHECKING, Any

from seqzoo.data.cf_idf import CfIdf
from seqzoo.data.preprocessing import best_performers, grid_cells, without_self_jumps, words
from seqzoo.inference.methods.bmc.co_clustering import co_clustering
from seqzoo.inference.methods.bmc.kl_difference import kl_difference, transition_matrix
from seqzoo.inference.methods.bmc.orders import order_errors, orders
from seqzoo.inference.methods.bmc.spectrum import spectrum
from seqzoo.inference.methods.bmc.suggest_clusters import suggest_clusters
from seqzoo.io.readers.fasta import codons
from seqzoo.models.bmc.chains import perturbation

if TYPE_CHECKING:
    from seqzoo.models.bmc.gibbs import BlockGibbs

__all__ = [
    "BlockGibbs",
    "CfIdf",
    "best_performers",
    "co_clustering",
    "codons",
    "grid_cells",
    "kl_difference",
    "order_errors",
    "orders",
    "perturbation",
    "spectrum",
    "suggest_clusters",
    "transition_matrix",
    "without_self_jumps",
    "words",
]


def __getattr__(name: str) -> Any:
    if name == "BlockGibbs":
        from seqzoo.models.bmc.gibbs import BlockGibbs  # noqa: PLC0415 (PyMC is slow to import)

        return BlockGibbs
    raise AttributeError(f"module 'seqzoo.bmc' has no attribute {name!r}")
