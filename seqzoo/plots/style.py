"""The look that all figures share."""

from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from seqzoo.inference.results import Fit, require_fit

#: Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#555555")
INK = "#222222"
FAINT = "#BBBBBB"
#: For what belongs to no state, and for what is wrong.
NEUTRAL, ALERT = "#777777", "#D00000"


def colour(k: int) -> str:
    """Give the colour of state or cluster ``k``. Past eight, the palette repeats, paler."""
    lap, position = divmod(k, len(PALETTE))
    return to_hex(tuple(1 - (1 - np.array(to_rgb(PALETTE[position]))) * 0.55 ** (lap % 3)))


def colours(labels: Iterable[int]) -> np.ndarray:
    """Give an RGB row for each of many labels."""
    distinct, positions = np.unique(np.asarray(labels), return_inverse=True)
    return np.array([to_rgb(colour(k)) for k in distinct]).reshape(-1, 3)[positions]


def tint(dim: object, label: Any) -> str:
    """Give a label's colour if its axis is one of states or clusters."""
    return colour(label) if dim in ("state", "cluster") and isinstance(label, int) else NEUTRAL


def plain(label: object) -> str:
    """Keep a user's label from being typeset as mathematics."""
    return str(label).replace("$", r"\$")


def grid(
    n_rows: int, n_columns: int, panel: tuple[float, float], **options: Any
) -> tuple[Figure, np.ndarray]:
    """Make a figure of panels, each ``panel`` inches wide and high."""
    size = max(panel[0] * n_columns + 0.6, 5.0), panel[1] * n_rows + 0.7
    figure, axes = plt.subplots(
        n_rows, n_columns, figsize=size, squeeze=False, layout="constrained", **options
    )
    for ax in axes.flat:
        ax.tick_params(labelsize="small")
        if ax.name == "rectilinear":
            ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def wrapped(
    count: int, most_columns: int, panel: tuple[float, float], **options: Any
) -> tuple[Figure, list[Any]]:
    """Make a figure of ``count`` panels, in as many rows as they need."""
    n_columns = min(count, most_columns)
    figure, axes = grid(-(-count // n_columns), n_columns, panel, **options)
    for ax in axes.flat[count:]:
        ax.set_visible(False)
    return figure, list(axes.flat[:count])


def legend(figure: Figure, handles: Sequence[Artist]) -> None:
    """Put a legend under the panels."""
    width = 0.75 + 0.075 * max(len(str(handle.get_label())) for handle in handles)
    n_columns = min(len(handles), max(1, int(figure.get_figwidth() / width)))
    figure.legend(handles=handles, loc="outside lower center", ncols=n_columns, frameon=False)


def swatches(count: int, noun: str = "state") -> list[Patch]:
    """Give a legend entry for each state or cluster."""
    return [Patch(color=colour(k), label=f"{noun} {k}") for k in range(count)]


def require_model(fit: Fit, kinds: type | tuple[type, ...], figure: str) -> None:
    """Refuse a fit of a model that a figure does not describe."""
    require_fit(fit, f"plots.{figure}")
    if not isinstance(fit.model, kinds):
        names = [kind.__name__ for kind in (kinds if isinstance(kinds, tuple) else [kinds])]
        raise ValueError(
            f"plots.{figure} draws a fit of {' or '.join(names)}, not of "
            f"{type(fit.model).__name__}."
        )
