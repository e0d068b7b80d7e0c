"""Containers that check data once and keep its labels."""

from seqzoo.data.angles import Angles

__all__ = ["Angles"]
