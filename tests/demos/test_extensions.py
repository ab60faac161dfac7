"""The four ways to extend sirfem, from public names alone."""

import ast
import runpy
from pathlib import Path

import pytest
from scipy.special import lambertw

DEMOS = Path(__file__).parents[2] / "demos"
on_both = pytest.mark.parallel([1, 2])


def demo(name):
    return runpy.run_path(str(DEMOS / f"own_{name}.py"))["main"]


@pytest.mark.parametrize("name", ["scheme", "operator", "term", "ts"])
def test_each_is_short_and_imports_no_module_of_the_inside(name):
    text = (DEMOS / f"own_{name}.py").read_text()
    modules = {node.module for node in ast.walk(ast.parse(text)) if isinstance(node, ast.ImportFrom)}
    assert len(text.splitlines()) < 60
    assert not any(module.startswith("sirfem.") for module in modules)


@on_both
def test_a_family_of_schemes():
    table, long_steps, chosen = demo("scheme")()
    assert table["order_l2"].iloc[-1] == pytest.approx(3, abs=0.15)
    assert (long_steps.report.steps, long_steps.report.minimum) == (5, 0)
    assert list(chosen.report.steps_by_scheme) == ["nonstandard-3"]
    assert chosen.totals["S"].iloc[-1] == pytest.approx(-lambertw(-3 * 2.718281828**-3.1).real / 3, rel=0.05)


@on_both
def test_a_matrix_whose_rows_add_up_to_one_gives_the_final_size_of_even_mixing():
    r0, result = demo("operator")()
    assert r0 == pytest.approx(2.5, rel=1e-6)
    assert result.totals["S"].iloc[-1] == pytest.approx(
        -lambertw(-2.5 * 2.718281828**-2.5).real / 2.5, rel=2e-3
    )


@on_both
def test_flight_alone_carries_the_disease():
    r0, result = demo("term")()
    people = result.totals.sum(axis=1)
    assert r0 == pytest.approx(2.5, rel=1e-6)
    assert people.iloc[-1] == pytest.approx(people.iloc[0], rel=1e-12)
    assert result.totals["R"].iloc[-1] > 5000  # the first cases are among 450 people


@on_both
def test_a_ts_of_ones_own():
    ill, checked = demo("ts")()
    assert ill == pytest.approx(checked, rel=1e-3)
