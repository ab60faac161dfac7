"""What takes the place of maps on a line."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sirfem.base.figures import ALERT
from sirfem.base.space import Array
from sirfem.output import maps, style
from sirfem.output.clock import Clock
from sirfem.output.scales import scale_over_time
from sirfem.output.whole import WholeRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 4000


def draw_profile(axes: Any, run: WholeRun, values: Array, **line: Any) -> None:
    """Draw values against x. On a very fine mesh, the least and the greatest of each short stretch."""
    x = run.mesh.points[:, 0]
    if len(x) > _MOST_POINTS:
        starts = maps.evenly(0, len(x) - 1, _MOST_POINTS // 2)
        extremes = [np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)]
        x, values = x[starts].repeat(2), np.column_stack(extremes).ravel()
    axes.plot(x, values, **line)
    axes.set(xlabel="x", xlim=(x[0], x[-1]))


def over_time(run: WholeRun, name: str, per_capita: bool, indices: Sequence[int], clock: Clock) -> "Figure":
    """A line for each snapshot."""
    from matplotlib import colormaps

    figure = style.new_figure(10, 4.2)
    axes = figure.subplots()
    for index, shade in zip(indices, np.linspace(0.85, 0, len(indices)), strict=True):
        values = run.values(index, name, per_capita)
        draw_profile(axes, run, values, color=colormaps["plasma"](shade), label=clock.words(run.times[index]))
    style.finish_counts(axes)
    scale = scale_over_time(run, name, per_capita, indices)
    axes.yaxis.set_major_formatter(scale.tick)
    axes.set_title(scale.label)
    figure.legend(loc="outside right upper")
    return figure


def summary(run: WholeRun, clock: Clock) -> "Figure":
    """Arrival time, peak and attack rate along the line."""
    found = maps.outcomes(run, clock)
    figure = style.new_figure(4.1 * len(found), 3.6)
    for axes, (title, scale, values) in zip(style.side_by_side(figure, len(found)), found, strict=True):
        draw_profile(axes, run, values, color=ALERT)
        style.finish_counts(axes)
        axes.yaxis.set_major_formatter(scale.tick)
        axes.set(title=title, ylabel=scale.label)
    return figure
