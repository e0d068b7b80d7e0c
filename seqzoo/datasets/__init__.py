"""Public data sets, each with its credit and licence, and two simulated ones.

The public ones are downloaded on first use, verified and cached, which needs the ``datasets``
extra. Set ``SEQZOO_DATA`` to a folder that holds the files to read them from there instead.
"""

from seqzoo.datasets.bagging import simulate_case
from seqzoo.datasets.public import Example, ancona, austen, biofam, flowsom
from seqzoo.datasets.toroidal import simulate_buoy

__all__ = ["Example", "ancona", "austen", "biofam", "flowsom", "simulate_buoy", "simulate_case"]
