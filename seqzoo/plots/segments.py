"""Segmentations of one series, as bands over time."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from seqzoo.inference.methods.bagging.comparison import Comparison, compare_segmentations
from seqzoo.inference.methods.bagging.results import Segmentation
from seqzoo.plots import style, timeline

# Colours stand for states, so the entropies differ by shade and dash.
_LINES = ((style.INK, "-"), ("#999999", "-"), (style.INK, ":"), ("#999999", "--"))


def segmentations(result: Comparison | Segmentation) -> Figure:
    """Draw a band of states for each segmentation, with the entropies beneath."""
    if isinstance(result, Segmentation):
        result = compare_segmentations({result.method: result})
    if not isinstance(result, Comparison):
        raise ValueError("plots.segmentations takes a result of bagging or compare_segmentations.")
    names, (time, label) = result.labels.columns, timeline.positions(result.labels.index)
    heights = [0.4 * len(names), *[1.3] * (not result.entropy.empty)]
    panel = 10.0, (sum(heights) + 0.4) / len(heights)
    figure, axes = style.grid(len(heights), 1, panel, sharex=True, height_ratios=heights)
    bands, last = axes[0, 0], axes[-1, 0]
    for row, labels in enumerate(result.labels.to_numpy().T):
        starts = np.flatnonzero(np.diff(labels, prepend=-1))
        widths = np.diff(time[[*starts, -1]])
        tints = style.colours(labels[starts])
        spans = list(zip(time[starts], widths, strict=True))
        bands.broken_barh(spans, (row - 0.42, 0.84), facecolors=tints, linewidth=0)
    bands.set_yticks(range(len(names)), map(style.plain, names))
    bands.set_ylim(len(names) - 0.5, -0.5)
    handles: list = style.swatches(result.labels.to_numpy().max() + 1)
    for i, (name, entropy) in enumerate(result.entropy.items()):
        shade, dash = _LINES[i % len(_LINES)]
        last.plot(time, entropy.to_numpy(), dash, color=shade, linewidth=0.9, zorder=-i)
        last.set(ylim=(0, 1.02), ylabel="entropy")
        handles.append(Line2D([], [], color=shade, linestyle=dash, label=style.plain(name)))
    timeline.label_time(last, time, label)
    style.legend(figure, handles)
    return figure
