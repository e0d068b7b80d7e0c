"""Helpers for the frozen dataclasses that specify models and hold data."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any


def set_fields(instance: object, /, **values: object) -> None:
    """Store checked values, from a constructor or on a copy that nobody else holds yet."""
    for name, value in values.items():
        object.__setattr__(instance, name, value)


def as_call(instance: Any) -> str:
    """Write the call that makes a dataclass, without the arguments at their defaults."""
    arguments = []
    by_position = True
    for field in dataclasses.fields(instance):
        value = getattr(instance, field.name)
        if value == field.default:
            by_position = False
        elif by_position and not field.kw_only:
            arguments.append(repr(value))
        else:
            arguments.append(f"{field.name}={value!r}")
    return f"{type(instance).__name__}({', '.join(arguments)})"


class FrozenMap[Key, Value](Mapping[Key, Value]):
    """A dict that cannot change, and so can be a field of a hashable model. Its order counts."""

    def __init__(self, items: Mapping[Key, Value]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: Key) -> Value:
        return self._items[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mapping) and list(self.items()) == list(other.items())

    def __hash__(self) -> int:
        return hash(tuple(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)
