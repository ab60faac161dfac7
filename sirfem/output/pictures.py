"""The pictures of a run in space, whatever its dimension."""

import io
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sirfem.base.errors import InputError
from sirfem.base.figures import ALERT
from sirfem.output import maps, profiles, style
from sirfem.output.canvas import Canvas
from sirfem.output.clock import Clock
from sirfem.output.scales import Scale, scale_over_time
from sirfem.output.whole import WholeRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_FRAMES = 240


class Pictures:
    """Serial. Use it within `style.drawing()`."""

    def __init__(self, run: WholeRun, clock: Clock) -> None:
        if run.record.report.vertices == 1:
            raise InputError("A well-mixed run has no maps. Use plot_curves.")
        self.run, self.clock = run, clock

    @cached_property
    def canvas(self) -> Canvas:
        """The pixels of a planar mesh."""
        return Canvas(self.run)

    def over_time(self, name: str | None = None, times: Any = None, per_capita: bool = False) -> "Figure":
        """A compartment or label at some times."""
        run, name = self.run, self.run.known(name)
        if times is None:
            indices = maps.telling_snapshots(run)
        else:
            indices = [run.index_of(time) for time in (times if np.ndim(times) else [times])]
            if not 1 <= len(indices) <= 24:
                raise InputError(
                    f"A picture holds from 1 to 24 times, not {len(indices)}. For more, use animate."
                )
        if run.dimension == 1:
            return profiles.over_time(run, name, per_capita, indices, self.clock)
        return maps.over_time(self.canvas, name, per_capita, indices, self.clock)

    def summary(self) -> "Figure":
        """Arrival time, peak and attack rate."""
        if self.run.dimension == 1:
            return profiles.summary(self.run, self.clock)
        return maps.summary(self.canvas, self.clock)

    def animate(self, path: Path, name: str | None, per_capita: bool, seconds: float) -> None:
        """Write a GIF that loops, and rests a moment on its last frame."""
        from PIL import Image

        indices = maps.evenly(0, len(self.run.times) - 1, MOST_FRAMES)
        frames = (
            Image.open(io.BytesIO(style.png(figure, dpi=100, pil_kwargs={"compress_level": 0})))
            .convert("RGB")
            .quantize(dither=Image.Dither.NONE)
            for figure in self._frames(self.run.known(name), per_capita, indices)
        )
        pauses = [max(20, 1000 * seconds / len(indices))] * (len(indices) - 1) + [1500]
        duration = pauses if len(pauses) > 1 else pauses[0]
        next(frames).save(path, "GIF", save_all=True, append_images=frames, duration=duration, loop=0)

    def _frames(self, name: str, per_capita: bool, indices: Sequence[int]) -> Iterator["Figure"]:
        """One figure, drawn anew for each snapshot."""
        scale = scale_over_time(self.run, name, per_capita, indices)
        figure, axes = self._stage(scale)
        for index in indices:
            values = self.run.values(index, name, per_capita)
            if self.run.dimension == 1:
                profiles.draw_profile(axes, self.run, values, color=ALERT)
                drawn = axes.lines[-1]
            else:
                drawn = maps.paint(axes, self.canvas, scale, values)
            axes.set_title(self.clock.words(self.run.times[index]))
            yield figure
            figure.set_layout_engine("none")
            drawn.remove()

    def _stage(self, scale: Scale) -> tuple["Figure", Any]:
        """All that stays the same from one frame to the next."""
        if self.run.dimension == 1:
            figure = style.new_figure(8, 4.2)
            axes = figure.subplots()
            axes.set(ylabel=scale.label, ylim=(0, 1.05 * scale.high))
            axes.yaxis.set_major_formatter(scale.tick)
            return figure, axes
        width = min(8, 6.5 / self.canvas.aspect)
        figure = style.new_figure(max(width, 5.5), width * self.canvas.aspect + 1.1)
        axes = figure.subplots()
        self.canvas.draw_outline(axes, scale_bar=True)
        scale.draw_legend(figure, ax=axes, location="bottom", shrink=0.7, aspect=32, pad=0.02)
        return figure, axes
