"""From values to colours, and the legend that says which is which."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sirfem.base.space import Array
from sirfem.output import style
from sirfem.output.whole import WholeRun

LEVELS = 255
"""With one more for no colour, they fill the palette of an 8-bit picture."""
_HEAT = ("#fdeaa8", "#fdc45f", "#f8893b", "#e4483a", "#b01d55", "#64156e", "#240b45")
_DECADES = 4


@dataclass(frozen=True)
class Scale:
    """On the heat scale the lowest values fade out, so that the land shows through where nothing happens."""

    label: str
    low: float
    high: float
    logarithmic: bool = False
    tick: Any = style.short
    colours: str | None = None
    """The name of one of Matplotlib's colour maps, in place of the heat scale."""

    open_below: bool = False
    """Whether some values are below `low`."""

    @property
    def palette(self) -> Any:
        """Red, green, blue and opacity as bytes. The first entry is clear."""
        from matplotlib import colormaps
        from matplotlib.colors import LinearSegmentedColormap

        ramp = np.linspace(0, 1, LEVELS)
        table = (colormaps[self.colours] if self.colours else LinearSegmentedColormap.from_list("", _HEAT))(
            ramp
        )
        if not self.colours:
            table[:, 3] = np.minimum(1, ramp / 0.12) ** 0.7
        return np.rint(255 * np.vstack([np.zeros(4), table])).astype(np.uint8)

    def levels(self, values: Array) -> Any:
        """Positions in the palette."""
        measure = (lambda x: np.log(np.maximum(x, self.low))) if self.logarithmic else (lambda x: x)
        along = (measure(values) - measure(self.low)) / (measure(self.high) - measure(self.low))
        return np.nan_to_num(1.5 + (LEVELS - 1) * np.clip(along, 0, 1)).astype(np.uint8)

    def draw_legend(self, figure: Any, **placement: Any) -> None:
        """Add a colour bar."""
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import ListedColormap, LogNorm, Normalize
        from matplotlib.ticker import FuncFormatter, MaxNLocator

        norm = (LogNorm if self.logarithmic else Normalize)(self.low, self.high)
        table = self.palette[1:] / 255
        on_white = table[:, :3] * table[:, 3:] + 0.95 * (1 - table[:, 3:])
        ticks = None if self.logarithmic else MaxNLocator(4, steps=[1, 2, 2.5, 5, 10])
        bar = figure.colorbar(
            ScalarMappable(norm, ListedColormap(on_white)),
            ticks=ticks,
            extend="min" if self.open_below else "neither",
            format=FuncFormatter(self.tick),
            **placement,
        )
        bar.set_label(self.label)
        bar.minorticks_off()
        bar.outline.set_visible(False)


def per_cent(value: float, _position: object = None) -> str:
    """A share as a tick."""
    return f"{100 * value:,.4g}%"


def highest(values: Array) -> float:
    """The largest finite value, and at least 0."""
    return float(values[np.isfinite(values)].max(initial=0.0))


def scale_for(run: WholeRun, name: str, per_capita: bool, most: float) -> Scale:
    """The scale of a compartment or label that reaches `most`. Densities over uneven people get logarithms."""
    most = most if most > 1e-290 else 1.0
    shown = style.shortened(run.spelt(name))
    what = "Cases so far" if name == run.new_cases else f"{shown} so far" if run.is_flow(name) else shown
    if per_capita:
        return Scale(f"{what}, as a share of the people there", 0, most, tick=per_cent)
    area = "km²" if run.crs else "unit of area" if run.dimension == 2 else "unit of length"
    label = f"{what}, {'people ' if run.is_people(name) else ''}per {area}"
    people = run.first_people[run.first_people > 0]
    if people.size and people.max() > 20 * np.median(people):
        return Scale(label, 10.0 ** (math.ceil(math.log10(most) - 0.5) - _DECADES), most, logarithmic=True)
    return Scale(label, 0, most)


def scale_over_time(run: WholeRun, name: str, per_capita: bool, indices: Any) -> Scale:
    """One scale for several snapshots."""
    return scale_for(run, name, per_capita, max(highest(run.values(i, name, per_capita)) for i in indices))
