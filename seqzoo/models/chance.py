"""How a model says that what it found is no more than chance, so that ``select`` can heed it."""

from collections.abc import Iterable

#: The opening of that concern.
BY_CHANCE = "The clusters may not be real, since noise would give ones as good"


def chance_concern(concerns: Iterable[str]) -> str | None:
    """Give that concern, if it is among a fit's."""
    return next((concern for concern in concerns if concern.startswith(BY_CHANCE)), None)
