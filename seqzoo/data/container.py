"""What inference may assume of any model's data."""

import dataclasses
import functools
from typing import Any, ClassVar, Self

from seqzoo.arrays import Floats
from seqzoo.data.weights import are_counts, count_cases, effective_scale
from seqzoo.frozen import set_fields


class Container:
    """Checked data, which may be large. A Dask worker is sent each container only once."""

    #: Whether all the rows are at hand.
    in_memory: ClassVar[bool] = True

    @property
    def has_survey_weights(self) -> bool:
        """Tell whether the cases have weights that are not counts."""
        return False

    @property
    def weight_scale(self) -> float:
        """Give the factor that brings survey weights to their effective sample size."""
        return 1.0

    def on(self, scheduler: Any) -> Self:
        """Give the same data, to be read through a Dask client or an executor if need be."""
        return self


class WeightedCases(Container):
    """Independent cases, each with a count or a survey weight."""

    weights: Floats

    @functools.cached_property
    def has_survey_weights(self) -> bool:
        return not are_counts(self.weights)

    @functools.cached_property
    def weight_scale(self) -> float:
        return effective_scale(self.weights)

    def count_cases(self) -> int:
        """Count the independent cases, taking whole-number weights as repeats."""
        return count_cases(self.weights)


def replace_fields[Data](data: Data, /, **changes: Any) -> Data:
    """Copy a container with some fields changed, unchecked and without its cached properties."""
    kind: Any = type(data)
    values = {field.name: getattr(data, field.name) for field in dataclasses.fields(kind)}
    changed = object.__new__(kind)
    set_fields(changed, **(values | changes))
    return changed


def is_dask(value: object) -> bool:
    """Recognise a Dask array, DataFrame or Series, without importing Dask."""
    return hasattr(value, "to_delayed") and hasattr(value, "__dask_graph__")


def require_in_memory(data: object, what: str) -> None:
    """Refuse partitions for work that needs all rows at hand."""
    if is_dask(data) or (isinstance(data, Container) and not data.in_memory):
        raise ValueError(
            f"{what} needs the rows in memory. Use a sample, such as PartitionedPoints.overview."
        )
