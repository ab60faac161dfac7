"""What a run came to, and what it rests on, in plain sentences."""

from collections.abc import Sequence

import numpy as np

from sirfem.base.space import Array, VertexSpace
from sirfem.geo.people.main_towns import Town
from sirfem.output.clock import Clock
from sirfem.output.history import History

NO_FORECAST = (
    "This is no forecast. It is what a model gives if its rates and its start are right, and small changes in "
    "those can move every number and date here a long way."
)
MOST_SWITCHES = 12
"""More than these are the entries of a series, and not measures that could each be shown."""
_LEAST_WAVE, _LEAST_DIP = 0.02, 0.2  # of the highest wave, and of the wave's own height
_MOST_WAVES = 4


def about(value: float) -> str:
    """Three digits, which is more than any model knows."""
    value = float(f"{value:.3g}")
    if 1e6 <= value < 1e12:
        return f"{value / 1e6:g} million" if value < 1e9 else f"{value / 1e9:g} billion"
    return f"{value:,.0f}" if 100 <= value < 1e6 else f"{value:g}"


def waves(curve: Array) -> tuple[list[int], bool]:
    """Where a curve has its peaks, of which its start may be one; and whether it ends on the rise."""
    from scipy.signal import find_peaks

    # With nobody before and after, a curve that falls from its start or rises to its end has a peak there too.
    tops, found = find_peaks(np.pad(curve, 1), height=_LEAST_WAVE * curve.max(), prominence=0)
    peaks = (tops[found["prominences"] >= _LEAST_DIP * found["peak_heights"]] - 1).tolist()
    rising = len(curve) > 1 and peaks[-1:] == [len(curve) - 1]
    return peaks[: len(peaks) - rising], rising


def outcome(history: History, clock: Clock) -> list[str]:
    """How many fall ill, and when they are most."""
    sentences, end = [], clock.phrase(history.end)
    if history.new_cases and np.isfinite(cases := history.curve(history.new_cases).iloc[-1]):
        people = _people(history)
        share = f", or {about(100 * cases / people)} for every 100 people" if people > 0 else ""
        sentences.append(f"By {end} there are about {about(cases)} new cases{share}.")
    curve = history.curve(history.ill)
    curve = curve[np.isfinite(curve)]
    who = "ill" if history.is_people(history.ill) and history.new_cases else f"in {history.ill}"
    if len(curve) < 2 or not curve.max() > 0:
        return sentences
    if np.ptp(curve.to_numpy()) <= 1e-9 * curve.max():
        return [*sentences, f"The number {who} stays at {about(curve.max())}."]
    peaks, rising = waves(curve.to_numpy())
    tops = [f"{about(curve.iloc[k])} at {clock.phrase(curve.index[k])}" for k in peaks]
    tops = [each.replace(" at ", " on ", 1) if clock.unit == "day" else each for each in tops]
    if peaks == [0]:
        sentences.append(f"The number {who} falls from {about(curve.iloc[0])} at the start.")
    elif len(peaks) == 1:
        sentences.append(f"The number {who} at one time peaks with {tops[0]}.")
    elif peaks:
        first = f"the first {_MOST_WAVES} of " * (len(peaks) > _MOST_WAVES)
        sentences.append(
            f"There are {len(peaks)} waves. At {first}their peaks the number {who} is {_listed(tops[:_MOST_WAVES])}."
        )
    if rising:
        sentences.append(
            f"When the run ends, the number {who} is {about(curve.iloc[-1])} and "
            + ("rising again." if peaks else "still rising: the peak is yet to come.")
        )
    return sentences


def spread(towns: Sequence[Town], arrival: Array, reached: str, clock: Clock) -> list[str]:
    """When the disease comes to the main towns. `reached` says what counts as that."""
    times = {town.name: arrival[town.vertex] for town in towns}
    came = sorted((time, name) for name, time in times.items() if np.isfinite(time))
    spared = [name for name, time in times.items() if not np.isfinite(time)]
    dates = _listed([f"{name} by {clock.phrase(time)}" for time, name in came])
    sentences = [f"It reaches {dates} (counted from when {reached})."] if came else []
    return sentences + [f"It does not reach {_listed(spared, 'or')} within the run."] * bool(spared)


def setting(history: History, clock: Clock, seat: str | None) -> list[str]:
    """Where, from what start, and with which measures. `seat` is where the ill are at first."""
    record, report = history.record, history.record.report
    first = record.totals.iloc[0]
    place = "in one well-mixed population" if report.vertices == 1 else "on a mesh that is on no map"
    if VertexSpace.of(record.mesh).crs:
        place = f"in {report.place or 'the area of the maps'}"
    start = _listed([f"{about(first[name])} in {history.spelt(name)}" for name in first.index if first[name]])
    sentences = [
        f"The model follows {about(_people(history))} people {place}, from {clock.phrase(history.times[0])} to "
        f"{clock.phrase(history.end)}.",
        f"It starts with {start or 'nobody'}.",
    ]
    if seat:
        sentences.append(f"The first cases are densest near {seat}.")
    if len(report.switches) > MOST_SWITCHES:
        sentences.append(f"Its rates change at {len(report.switches):,} set times.")
    elif report.switches:
        times = _listed([clock.phrase(time) for time in report.switches])
        sentences.append(f"Measures begin or end at these times, which are dashed in the curves: {times}.")
    return sentences


def _people(history: History) -> float:
    return float(history.record.totals[list(history.record.people or history.compartments)].iloc[0].sum())


def _listed(items: Sequence[str], last: str = "and") -> str:
    return f" {last} ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
