"""Writes a system's terms into sweep.c: one loop does the rates, the stage's update and the checks."""

from collections.abc import Sequence
from importlib.resources import files

from sirfem.operators.diffusion import Diffusion
from sirfem.operators.stencil import HEADER, MOST_VECTORS
from sirfem.system.ingredients import Ingredients, Move
from sirfem.system.layout import Layout
from sirfem.system.loops import Loop, Writer
from sirfem.terms.kinds import Flow

UNDERFLOW = 1e-280
"""Changes in densities below this are not judged, since what underflows is lost."""


def compile_sweeps(ingredients: Ingredients, flows: Sequence[Flow], moves: Sequence[Move]) -> Loop:
    layout, writer = ingredients.layout, Writer(ingredients)
    rates = []
    exits: list[list[str]] = [[] for _ in range(layout.shape[0])]
    gains: list[list[str]] = [[] for _ in range(layout.shape[0])]
    for k, flow in enumerate(flows):
        rates.append(f"const double rate{k} = {writer.code(ingredients.rates[flow])};")
        if flow not in ingredients.signed:
            rates.append(f"lowest = MIN(lowest, rate{k});")
        amount = f"rate{k}"
        if flow.source is not None:
            exits[layout.row(flow.source)].append(amount)
            amount += f" * u{layout.row(flow.source)}"
        if flow.target is not None:
            gains[layout.row(flow.target)].append(amount)
        gains[layout.tally_row[flow]].append(amount)
    for k, move in enumerate(moves):
        rates += [f"const double speed{k} = {writer.code(move.speed)};", f"lowest = MIN(lowest, speed{k});"]
        exits[move.row].append(f"speed{k} * {writer.code(move.exit)}")
        gain = (
            f"{move.gain}_block[i - first]"
            if isinstance(move.transport, Diffusion)
            else writer.code(move.gain)
        )
        gains[move.row].append(f"speed{k} * {gain}")
        if move.tally_row is not None:
            gains[move.tally_row].append(f"speed{k} * {writer.code(move.leak)} * u{move.row}")
    return writer.compile(
        HEADER + files("sirfem.system").joinpath("sweep.c").read_text(encoding="utf-8"),
        rates=rates,
        updates=[
            f"UPDATE({row}, u[{row} * size + i], {_sum(exit_)}, {_sum(gain)});"
            for row, (exit_, gain) in enumerate(zip(exits, gains, strict=True))
        ],
        exits=[f"highest = MAX(highest, {_sum(exit_)});" for exit_ in exits if exit_],
        **_diffusion(moves),
        **_measurement(layout),
    )


def by_diffusion(moves: Sequence[Move]) -> dict[Diffusion, list[Move]]:
    """The moves whose products the sweep makes itself, a block at a time, so that they never go to memory."""
    groups: dict[Diffusion, list[Move]] = {}
    for move in moves:
        if isinstance(move.transport, Diffusion):
            groups.setdefault(move.transport, []).append(move)
    return groups


def _diffusion(moves: Sequence[Move]) -> dict[str, list[str]]:
    declarations, calls = [], []
    for k, group in enumerate(by_diffusion(moves).values()):
        declarations += [f"double {move.gain}_block[BLOCK];" for move in group]
        for skipped in range(0, len(group), MOST_VECTORS):
            some, passed = group[skipped : skipped + MOST_VECTORS], f"passed{k}_{skipped}"
            declarations.append(f"int64_t {passed} = 0;")
            sources = ", ".join(f"u + {move.row} * size" for move in some)
            targets = ", ".join(f"{move.gain}_block" for move in some)
            calls.append(
                f"stencil_rows(stencils[{k}], {len(some)}, {skipped}, first, last, &{passed}, "
                f"(const double *[]){{{sources}}}, (double *[]){{{targets}}});"
            )
    return {"declare_gains": declarations, "diffuse": calls}


def _sum(summands: Sequence[str]) -> str:
    return " + ".join(summands) or "0"


def _measurement(layout: Layout) -> dict[str, list[str]]:
    rows = range(layout.shape[0])
    lines = [f"total{row} += mass[i] * after[{row} * size + i];" for row in rows]
    for row in range(len(layout.names)):
        lines.append(f"const double old{row} = before[{row} * size + i], new{row} = after[{row} * size + i];")
        lines.append(f"lowest = MIN(lowest, new{row});")
        lines.append(f"held += MAX(fabs(old{row}), fabs(new{row}));")
        if layout.conserved_at_vertices and row in layout.people:
            lines.append(f"gained += new{row} - old{row};")
        if row in layout.trends and row not in layout.moving:
            lines.append(f"against = MAX(against, {layout.trends[row]} * (old{row} - new{row}));")
    return {
        "rows": [str(len(rows))],
        "at_vertices": [f"{layout.conserved_at_vertices or not layout.moving >= set(layout.trends):d}"],
        "underflow": [repr(UNDERFLOW)],
        "declare_totals": [f"double total{row} = 0;" for row in rows],
        "totals": [", ".join(f"total{row}" for row in rows)],
        "measure_rows": lines,
        "store_totals": [f"measures[{row}] += total{row};" for row in rows],
    }
