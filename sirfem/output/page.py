"""report.html: one page that needs no other file and no network."""

import base64
import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sirfem.base.space import Array
from sirfem.geo.people.main_towns import Town
from sirfem.kernels import water
from sirfem.output import answer, maps
from sirfem.output.clock import Clock
from sirfem.output.history import History
from sirfem.output.pictures import Pictures
from sirfem.output.slider import Slider, data_url, slider
from sirfem.output.whole import WholeRun

if TYPE_CHECKING:
    import pandas as pd

_MOST_VIOLATIONS = 20
_NEAR = 15.0  # km from a town's centre
_Cell = str | float | None


def page(
    run: WholeRun,
    clock: Clock,
    described: dict[str, Any],
    pictures: Mapping[str, list[bytes]],
    drawn: Pictures | None,
    by_district: "pd.DataFrame | None",
    *,
    district_peaks: bool,
) -> str:
    """The page. Every piece of text in it passes through `escape`.

    :param district_peaks: whether the times of `by_district` are close enough to tell those.
    """

    def picture(name: str, words: str) -> str:
        parts = "".join(f'<img src="{data_url(each)}" alt="{words}">' for each in pictures.get(name, ()))
        return parts and f'<div class="pictures">{parts}</div>'

    record, opening, towns, seat = run.record, _paragraph(answer.outcome(run, clock), "answer"), "", None
    main = drawn.canvas.towns if drawn is not None and run.dimension == 2 else []
    if main:
        arrival, reached = maps.arrival_of(run)
        opening += _paragraph(answer.spread(main, arrival, reached, clock))
        towns = _towns(run, clock, main, arrival, reached)
    if run.crs and np.ptp(share := np.nan_to_num(run.share(0, run.ill))) > 0.5 * share.max():
        point = run.mesh.points[run.field(0, run.ill).argmax()]
        near = [town.name for town in main if np.hypot(town.x - point[0], town.y - point[1]) < _NEAR]
        seat = near[0] if near else record.snapshots.space.describe(tuple(point))
    equations = record.report.equations and f"<pre>{escape(record.report.equations)}</pre>"
    sections = {
        "Read with care": _cautions(run, described["warnings"]),
        "Curves": picture("curves.png", "Totals and new cases over time"),
        "Maps": _slider(slider(drawn)) if drawn else "",
        "Arrival, peak and attack rate": picture("summary.png", "Arrival time, peak and attack rate"),
        "Main towns": towns,
        "Districts": "" if by_district is None else _parts(run, clock, by_district, district_peaks),
        "Groups": "" if record.by_group is None else _parts(run, clock, record.by_group, True),
        "Reported and simulated cases": picture("observed.png", "Reported cases beside simulated ones"),
        "What was assumed": _paragraph(answer.setting(run, clock, seat)) + equations,
        "Checks": _checks(run),
        "Settings": _settings(described),
    }
    start = float(record.totals.index[0])
    title = described["title"] or f"Simulated epidemic: {clock.words(start)} to {clock.words(run.end)}"
    return document(title, _verdict(run) + opening, sections)


def document(title: str, opening: str, sections: Mapping[str, str]) -> str:
    """A page from a title as text, and the rest as HTML. Empty sections are left out."""
    script, styles = (
        Path(__file__).with_suffix(ending).read_text(encoding="utf-8") for ending in (".js", ".css")
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    body = "\n".join(f"<section><h2>{name}</h2>\n{html}</section>" for name, html in sections.items() if html)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
        f"<title>{escape(title)}</title><style>{styles}</style></head>\n"
        f"<body><main><h1>{escape(title)}</h1>\n{opening}\n{body}</main>\n"
        f"<script>{script}</script></body></html>\n"
    )


def rounded(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value:.3g}"


def table(headings: Sequence[str], rows: Sequence[Sequence[_Cell]], kind: str = "") -> str:
    def cell(value: _Cell) -> str:
        if isinstance(value, str):
            return f"<td>{escape(value)}</td>"
        if value is None or np.isnan(value):
            return '<td class="number" data-value="-Infinity">–</td>'
        return f'<td class="number" data-value="{float(value)!r}">{rounded(value)}</td>'

    numeric = [
        "" if not rows or isinstance(rows[0][i], str) else ' class="number"' for i in range(len(headings))
    ]
    head = "".join(f"<th{style}>{escape(text)}</th>" for text, style in zip(headings, numeric, strict=True))
    body = "\n".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in rows)
    html = f'<table class="{kind}"><thead><tr>{head}</tr></thead><tbody>\n{body}</tbody></table>'
    return f'<div class="scroll">{html}</div>'


def _verdict(history: History) -> str:
    report, notices = history.record.report, []
    if report.stopped:
        notices.append(f"The run stopped early: {report.stopped}")
    if report.violation_count:
        notices.append(f"Checks failed {report.violation_count:,} times. See Checks below.")
    return "".join(f'<p class="notice">{escape(text)}</p>' for text in notices)


def _paragraph(sentences: Sequence[str], kind: str = "") -> str:
    return f'<p class="{kind}">{escape(" ".join(sentences))}</p>' if sentences else ""


def _cautions(history: History, warnings: Sequence[str]) -> str:
    crossings = [text for operator in history.record.report.operators for text in water.in_words(operator)]
    items = "".join(f"<li>{escape(text)}</li>" for text in dict.fromkeys([*warnings, *crossings]))
    return _paragraph([answer.NO_FORECAST]) + (items and f'<ul class="cautions">{items}</ul>')


def _towns(run: WholeRun, clock: Clock, towns: Sequence[Town], arrival: Array, reached: str) -> str:
    def when(time: float, otherwise: str) -> str:
        return clock.words(time) if np.isfinite(time) else otherwise

    peak, peak_time = run.peak(run.ill, per_capita=True)
    headings = ["Town", "Reached", "Peak", f"Most in {run.spelt(run.ill)}, %"]
    rates = [100 * run.attack_rate()] if run.new_cases else []
    rows = [
        [
            name,
            when(arrival[k], "not yet"),
            when(peak_time[k], "not yet"),
            100 * peak[k],
            *(x[k] for x in rates),
        ]
        for name, _, _, k in towns
    ]
    note = f"At each town's centre. It counts as reached when {reached}. Names are from GeoNames (CC BY 4.0)."
    if not run.tracks_peak(run.ill):
        note += f" Times and peaks are those of {len(run.times)} snapshots."
    return _paragraph([note]) + table(headings + ["Attack rate, %"] * len(rates), rows)


def cards(facts: Sequence[tuple[str, str]]) -> str:
    items = "".join(f"<li><b>{escape(number)}</b>{escape(words)}</li>" for number, words in facts)
    return f'<ul class="facts">{items}</ul>'


def _slider(slider: Slider) -> str:
    data = {
        "times": slider.times,
        "layers": [{"legend": x.legend, "frames": x.frames} for x in slider.layers],
    }
    first, shown = slider.layers[0], slider.first_shown
    options = "".join(f"<option>{escape(layer.title)}</option>" for layer in slider.layers)
    below, above = (f'<img src="{url}" alt="">' if url else "" for url in (slider.below, slider.above))
    legend = f'<img id="legend" src="{first.legend}" alt="The colour scale">' if first.legend else ""
    text = json.dumps(data).replace("<", "\\u003c")
    return (
        f'<div class="controls"><select id="layer" aria-label="Quantity">{options}</select>'
        '<button id="play" type="button">Play</button>'
        f'<input id="time" type="range" aria-label="Time" min="0" max="{len(slider.times) - 1}" value="{shown}">'
        f'<output id="when">{escape(slider.times[shown])}</output></div>\n'
        f'<div class="stage">{below}<img id="frame" src="{first.frames[shown]}" alt="The map">{above}</div>{legend}\n'
        f'<script id="frames" type="application/json">{text}</script>'
    )


def _parts(history: History, clock: Clock, frame: "pd.DataFrame", with_peaks: bool) -> str:
    """A row for each district or group."""
    times, kind = frame.index.unique("time"), frame.index.names[1]
    names = frame.index.get_level_values(kind)[: len(frame) // len(times)]
    totals = frame.to_numpy().reshape(len(times), len(names), -1)
    counted = [history.names.index(name) for name in history.record.people or history.compartments]
    people, infectious = totals[0][:, counted].sum(axis=1), history.ill
    curves = history.pick(totals, infectious)
    columns: list[tuple[str, Any]] = [(kind.capitalize(), names), ("People", people)]
    if history.new_cases:
        cases = history.pick(totals[-1], history.new_cases)
        rates = np.divide(100 * cases, people, out=np.full(len(names), np.nan), where=people > 0)
        columns += [("New cases", cases), ("Attack rate, %", rates)]
    peaked = (curves.max(axis=0) > 0) & (curves.argmax(axis=0) < len(times) - 1)
    peak_times = np.where(peaked, np.array(times)[curves.argmax(axis=0)], np.nan)
    columns += with_peaks * [
        (f"Peak of {infectious}", curves.max(axis=0)),
        (f"{(clock.unit or 'time').capitalize()} of peak", peak_times),
    ]
    rows = list(zip(*(values for _, values in columns), strict=True))
    if kind == "district":
        rows.sort(key=lambda row: -row[min(2, len(row) - 1)])
    peaks = "Where the ill are still rising, no time of peak is given."
    if not with_peaks:
        peaks = "The snapshots are too far apart to tell the peaks, which need districts= in solve."
    note = f"Up to {clock.phrase(times[-1])}. {peaks} Click a heading to sort."
    return f"<p>{escape(note)}</p>" + table([heading for heading, _ in columns], rows, "sortable")


def _checks(history: History) -> str:
    report = history.record.report
    worst = [
        ("The least density at any vertex and step", report.minimum),
        ("The largest relative error of the balance of people in one step", report.conservation_error),
        ("The largest relative change in a forbidden direction in one step", report.monotonicity_error),
        ("Failed checks", report.violation_count),
    ]
    checked = "".join(f"<li>{escape(check)}</li>" for check in report.checks)
    html = f"<p>After each of {report.steps:,} steps:</p><ul>{checked}</ul>" if checked else ""
    html += table(["Worst seen", "Value"], worst)
    events: list[tuple[str, _Cell]] = [
        (f"Pulses of {label}", count) for label, count in report.pulses.items()
    ]
    events += [(f"Time at which {label} had nobody left", time) for label, time in report.ran_out.items()]
    html += table(["Pulses and campaigns", "Value"], events) if events else ""
    if report.violations:
        rows = [
            (
                each.property,
                each.compartment or "all",
                each.time,
                each.place or "total",
                each.value,
                each.dt,
                each.safe_dt,
            )
            for each in report.violations[:_MOST_VIOLATIONS]
        ]
        html += table(["First failures", "Compartment", "Time", "Place", "Value", "Step", "Safe step"], rows)
    return html


def _flattened(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, dict) and value:
        for name, each in value.items():
            yield from _flattened(each, f"{key}.{name}" if key else name)
    elif isinstance(value, list) and any(isinstance(each, dict) for each in value):
        for number, each in enumerate(value, 1):
            yield from _flattened(each, f"{key}[{number}]")
    else:
        yield key, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _settings(described: dict[str, Any]) -> str:
    run = {key: described[key] for key in ("scheme", "dt", "steps", "rejected_steps", "vertices", "ranks")}
    run |= {"dt": described["dt"] or "chosen step by step", "seconds": round(described["seconds"], 2)}
    run["steps_by_scheme"] = described.get("steps_by_scheme") or {described["scheme"]: described["steps"]}
    groups = {
        "Scenario": described["settings"],
        "Run": run,
        "Operators": {str(number): each for number, each in enumerate(described["operators"], 1)},
        "Software": described["versions"],
    }
    return pairs(groups)


def pairs(groups: Mapping[str, Any]) -> str:
    return "".join(
        table([title, ""], list(_flattened(each)), "pairs") for title, each in groups.items() if each
    )
