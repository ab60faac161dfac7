"""PETSc's own types in a run's TS, its options, and its log."""

import os
import subprocess
import sys

import firedrake
import numpy as np
import pytest
import ufl
from firedrake.petsc import PETSc

import sirfem
from sirfem import InputError
from sirfem.kernels import Cone
from sirfem.schemes.petsc import TYPES

on_both = pytest.mark.parallel([1, 2])


@pytest.fixture(scope="module")
def case():
    mesh = firedrake.UnitIntervalMesh(10)
    kernel = sirfem.KernelOperator(Cone(0.3), mesh, "element")
    model = sirfem.models.nonlocal_sir(mesh, kernel, 3 + ufl.sin(sirfem.time), 1.0)
    model.diffusion("I", 0.01)
    initial = {"S": 1, "I": 0.05 + 0.1 * ufl.SpatialCoordinate(mesh)[0], "R": 0.1}

    def run(dt=None, times=None, tolerance=1e-3, **parameters):
        return sirfem.solve(
            model, initial, 1, dt=dt, times=times, tolerance=tolerance, solver_parameters=parameters
        )

    return run, run(0.002).totals


def miss(result, truth):
    return abs(result.totals.iloc[-1] - truth.iloc[-1]).max()


@on_both
def test_petscs_rk104_is_our_ssprk104(case):
    run, _ = case
    theirs, ours = run(0.1, ts_type="ssp", ts_ssp_type="rk104"), run(0.1)
    assert theirs.state["I"].dat.data_ro == pytest.approx(ours.state["I"].dat.data_ro, rel=1e-11)
    assert (theirs.report.scheme, ours.report.scheme) == ("petsc-ssp", "ssprk104")


@on_both
@pytest.mark.parametrize(
    ("parameters", "order"),
    [
        ({"ts_type": "rk", "ts_rk_type": "4"}, 4),
        ({"ts_type": "bdf"}, 2),
        ({"ts_type": "rosw"}, 3),
        ({"ts": {"type": "arkimex", "arkimex_type": "3"}}, 3),
        ({"ts_type": "arkimex", "ts_arkimex_fully_implicit": True}, 3),
    ],
    ids=str,
)
def test_they_run_at_their_own_order(case, parameters, order):
    run, truth = case
    errors = [miss(run(dt, **parameters), truth) for dt in (0.04, 0.02)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("dt", [None, 0.02])
@pytest.mark.parametrize("kind", TYPES)
def test_every_type_works_and_output_changes_none_of_its_steps(case, kind, dt):
    run, truth = case
    rough = kind in ("euler", "beuler")
    times, tolerance = [0.13, 0.5, 0.77], 0.1 if rough else 1e-2
    plain, asked = (run(dt, each, tolerance, ts_type=kind) for each in (None, times))
    assert asked.totals.iloc[-1].equals(plain.totals.iloc[-1])
    expected = np.array([truth.iloc[round(time / 0.002)] for time in (0, *times, 1)])
    assert asked.totals.to_numpy() == pytest.approx(expected, abs=2e-2 if rough else 1e-3)


def test_their_own_step_control_follows_their_own_options(case):
    run, truth = case
    loose, tight = (run(ts_type="rk", ts_rk_type="5dp", ts_rtol=each, ts_atol=each) for each in (1e-3, 1e-11))
    assert loose.report.steps < 10 < tight.report.steps
    assert miss(tight, truth) < 1e-9


@pytest.mark.parametrize("kind", ["rk", "bdf", "rosw", "arkimex"])
def test_a_step_that_fails_a_check_is_rolled_back(kind):
    model = sirfem.Model(None, "A B")
    model.flow("A", "B", 1.0)
    result = sirfem.solve(model, {"A": 1}, 60, solver_parameters={"ts_type": kind, "ts_atol": 1e-2})
    assert result.report.rejected_steps > 0
    assert result.report.minimum == 0
    assert result.totals["A"].iloc[-1] < 1e-6


@on_both
@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"ts_type": "mimex"}, "'mimex' cannot run a sirfem model"),
        ({"ts_type": "irk"}, "'irk' cannot run.*Choose from"),
        ({"ts_type": "bdf", "ts_bdf_ordr": 3}, "no use for 'ts_bdf_ordr'"),
        ({"ts_typ": "bdf"}, "no use for 'ts_typ'"),
        ({"ts_type": "rk", "ts_rk_type": "99"}, "does not accept the options"),
        ({"ts_max_time": 3}, "solve's own end="),
        ({"ts_type": "rk", "ts_adapt_type": "basic", "dt": 0.1}, "Leave one out"),
    ],
)
def test_bad_parameters_are_named_and_leave_nothing_behind(case, parameters, message):
    before = PETSc.Options().getAll()
    with pytest.raises(InputError, match=message):
        case[0](**parameters)
    assert PETSc.Options().getAll() == before


def test_parameters_are_for_that_call_alone():
    model, inner = sirfem.Model(None, "A B"), []
    model.flow("A", "B", 1.0)

    def callback(step):
        inner.append(sirfem.solve(model, {"A": 1}, 1).report.scheme)

    sirfem.solve(model, {"A": 1}, 1, dt=1, solver_parameters={"ts_type": "beuler"}, callback=callback)
    assert inner == ["auto"]


PROFILED = """
import firedrake, sirfem
mesh = firedrake.UnitIntervalMesh(10)
kernel = sirfem.KernelOperator(sirfem.kernels.Cone(0.3), mesh, "element")
model = sirfem.models.nonlocal_sir(mesh, kernel, 3.0, 1.0, frequency_dependent=True)
sirfem.solve(model, {"S": 1, "I": 0.1}, 1, dt=0.125)
"""


def test_the_log_counts_steps_stages_and_products():
    command = [sys.executable, "-c", PROFILED]
    environment = dict(os.environ, PETSC_OPTIONS="-log_view")
    log = subprocess.run(command, capture_output=True, text=True, check=True, env=environment).stdout
    rows = {line.split()[0]: line.split()[1:] for line in log.splitlines() if line.strip()}
    assert [int(rows[name][0]) for name in ("TSStep", "SirfemStage", "MatMult", "MatMatMultNum")] == [
        8,
        80,
        80,
        1,
    ]
    assert all(float(rows[name][4]) > 0 for name in ("SirfemStage", "MatMult"))
