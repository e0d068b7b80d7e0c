"""Containers that check data once and keep its labels."""

from seqzoo.data.angles import Angles
from seqzoo.data.counts import TransitionCounts
from seqzoo.data.multichannel import MultichannelSequences
from seqzoo.data.points import Points
from seqzoo.data.sequences import Sequences
from seqzoo.data.time_series import TimeSeries

__all__ = [
    "Angles",
    "MultichannelSequences",
    "Points",
    "Sequences",
    "TimeSeries",
    "TransitionCounts",
]
