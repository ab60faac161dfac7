"""report.html: one page that needs no other file and no network."""

import base64
import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sirfem.kernels import water
from sirfem.output.clock import Clock
from sirfem.output.history import History
from sirfem.output.slider import Slider, data_url

if TYPE_CHECKING:
    import pandas as pd

_MOST_VIOLATIONS = 20
_Cell = str | float | None


def page(
    history: History,
    clock: Clock,
    described: dict[str, Any],
    pictures: Mapping[str, bytes],
    slider: Slider | None,
    by_district: "pd.DataFrame | None",
) -> str:
    """The page. Every piece of text in it passes through `escape`."""

    def picture(name: str, words: str) -> str:
        return f'<img src="{data_url(pictures[name])}" alt="{words}">' if name in pictures else ""

    sections = {
        "Curves": picture("curves.png", "Totals and new cases over time"),
        "Maps": _slider(slider) if slider else "",
        "Arrival, peak and attack rate": picture("summary.png", "Arrival time, peak and attack rate"),
        "Districts": "" if by_district is None else _parts(history, clock, by_district),
        "Groups": "" if history.record.by_group is None else _parts(history, clock, history.record.by_group),
        "Reported and simulated cases": picture("observed.png", "Reported cases beside simulated ones"),
        "Checks": _checks(history),
        "Settings": _settings(described),
    }
    start = float(history.record.totals.index[0])
    title = f"Simulated epidemic: {clock.words(start)} to {clock.words(history.end)}"
    return document(title, _verdict(history) + _headline(history, clock), sections)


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
    notices += [text for operator in report.operators for text in water.in_words(operator)]
    return "".join(f'<p class="notice">{escape(text)}</p>' for text in notices)


def _headline(history: History, clock: Clock) -> str:
    record, infectious = history.record, history.ill
    people = record.totals[list(record.people or history.compartments)].iloc[0].sum()
    facts = [(rounded(people), "people at the start")]
    if history.new_cases:
        cases = history.curve(history.new_cases).iloc[-1]
        facts.append(
            (rounded(cases), "new cases" + (f", {cases / people:.1%} of the people" if people > 0 else ""))
        )
    curve = history.curve(infectious).dropna()
    if len(curve):
        facts.append((rounded(curve.max()), f"in {infectious} at its peak ({clock.words(curve.idxmax())})"))
    return cards(facts)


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


def _parts(history: History, clock: Clock, frame: "pd.DataFrame") -> str:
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
    peak_times = np.where(curves.max(axis=0) > 0, np.array(times)[curves.argmax(axis=0)], np.nan)
    columns += [
        (f"Peak of {infectious}", curves.max(axis=0)),
        (f"{(clock.unit or 'time').capitalize()} of peak", peak_times),
    ]
    rows = list(zip(*(values for _, values in columns), strict=True))
    if kind == "district":
        rows.sort(key=lambda row: -row[2])
    note = f"Up to {clock.words(times[-1])}. Peaks are those of the kept times. Click a heading to sort."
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
