"""Every scheme's order in time, against SciPy on the same equations."""

import firedrake
import numpy as np
import pytest
import ufl
from scipy.integrate import solve_ivp

import sirfem
from sirfem.schemes import Multistep, Part, RungeKutta, Splitting, named, weighted
from sirfem.schemes.additive import ESDIRK4, IMEX4

ORDERS = {
    "euler": 1, "ssprk22": 2, "ssprk33": 3, "ssprk104": 4, "rk4": 4, "sspms42": 2, "ebdf2": 2, "imex-euler": 1,
    "imex2": 2, "mpe": 1, "mprk22": 2, "mprk43": 3, "sequential-12": 1, "sequential-21": 1, "strang": 2,
    "backward-euler": 1, "midpoint": 2, "trapezoidal": 2,
}  # fmt: skip
RALSTON = RungeKutta([[0, 0, 0], [1 / 2, 0, 0], [0, 3 / 4, 0]], [2 / 9, 1 / 3, 4 / 9])
GAMMA = 1 / 2 + 3**0.5 / 6
OWN = [
    (weighted(0.3), 1),
    (RALSTON, 3),
    (RungeKutta([[GAMMA, 0], [1 - 2 * GAMMA, GAMMA]], [1 / 2, 1 / 2], name="crouzeix"), 3),
    (IMEX4, 4),
    (ESDIRK4, 4),
    (Multistep([1, 0, 0], [23 / 12, -16 / 12, 5 / 12]), 3),
    (Splitting([Part("infection", "ssprk22"), Part(None, "mprk22")], kind="weighted", theta=0.5), 2),
    (
        Splitting(
            [Part("birth", "rk4"), Part("death", "exact"), Part(None, "ssprk22", substeps=3)], kind="strang"
        ),
        2,
    ),
]
CASES = [(named(name), order) for name, order in ORDERS.items()] + OWN
each_scheme = pytest.mark.parametrize(("scheme", "order"), CASES, ids=[scheme.name for scheme, _ in CASES])


def observed_order(errors):
    return np.log2(errors[0] / errors[1])


@pytest.fixture(scope="module")
def seasonal():
    """Births, deaths, rates that vary in time, and a compartment that starts empty."""
    model = sirfem.Model(None, "S I R")
    S, I, R = model.compartments
    t = model.time
    model.flow(S, I, (1.5 + ufl.sin(t)) * I, label="infection")
    model.flow(I, R, 0.5 + 0.3 * ufl.cos(2 * t), label="recovery")
    model.flow(R, S, 0.4)
    model.flow(I, None, 0.1, label="death")
    model.source(S, 0.1 * (1 + t) + 0.05 * R, label="birth")

    def slope(t, u):
        s, i, r, _ = u
        infection, recovery = (1.5 + np.sin(t)) * i * s, (0.5 + 0.3 * np.cos(2 * t)) * i
        return [
            0.1 * (1 + t) + 0.45 * r - infection,
            infection - recovery - 0.1 * i,
            recovery - 0.4 * r,
            infection,
        ]

    return model, solve_ivp(slope, (0, 2), [0.9, 0.1, 0, 0], "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]


@each_scheme
def test_order_with_rates_that_vary_in_time(seasonal, scheme, order):
    model, truth = seasonal
    errors = []
    for dt in (1 / 40, 1 / 80):
        result = sirfem.solve(model, {"S": 0.9, "I": 0.1}, 2, scheme, dt)
        errors.append(abs([*result.totals.iloc[-1], result.cumulative["infection"].iloc[-1]] - truth).max())
    assert scheme.order == order
    assert observed_order(errors) == pytest.approx(order, abs=0.2)


@pytest.fixture(scope="module")
def moving():
    """Diffusion, migration and both boundary flows on a line, with the same system written out for SciPy."""
    cells = 12
    mesh = firedrake.UnitIntervalMesh(cells)
    (x,) = ufl.SpatialCoordinate(mesh)
    jump = sirfem.KernelOperator(sirfem.kernels.Cone(0.3, wind=(0.5,)), mesh, method="element")
    model = sirfem.Model(mesh, "S I R")
    S, I, R = model.compartments
    model.flow(S, I, 2 * I, label="infection")
    model.flow(I, R, 0.5, label="recovery")
    model.diffusion(I, 0.004 * (1 + model.time))
    model.migration(S, jump, 0.7)
    model.inflow(S, 0.02 * ufl.exp(-model.time), boundary=1)
    model.outflow(I, 0.03, boundary=2)

    def in_order(function):
        pairs = zip(mesh.coordinates.dat.data_ro.ravel(), function.dat.data_ro, strict=True)
        return np.array(sorted(sum(mesh.comm.allgather(list(pairs)), [])))[:, 1]  # noqa: RUF017

    points = np.linspace(0, 1, cells + 1)
    mass = np.array([0.5, *[1] * (cells - 1), 0.5]) / cells
    hat = firedrake.Function(firedrake.FunctionSpace(mesh, "CG", 1))
    columns = []
    for point in points:
        hat.dat.data_wo[:] = np.isclose(mesh.coordinates.dat.data_ro.ravel(), point)
        columns.append(in_order(jump(hat)))
    K = np.column_stack(columns)

    def slope(t, u):
        s, i, _ = u.reshape(3, -1)
        ds = -2 * i * s + 0.7 * (K @ s - (mass @ K) / mass * s)
        di = 2 * i * s - 0.5 * i + 0.004 * (1 + t) * cells**2 * np.diff(np.pad(i, 1, "reflect"), 2)
        ds[0] += 0.02 * np.exp(-t) / mass[0]
        di[-1] -= 0.03 * i[-1] / mass[-1]
        return np.concatenate([ds, di, 0.5 * i])

    start = np.concatenate([1 + 0 * points, 0.05 + 0.2 * points**2, 0 * points])
    truth = solve_ivp(slope, (0, 1), start, "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]

    def error(**options):
        result = sirfem.solve(model, {"S": 1, "I": 0.05 + 0.2 * x**2}, 1, snapshots=(), **options)
        return abs(np.concatenate([in_order(result.state[name]) for name in "SIR"]) - truth).max()

    return error


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("name", "order"), ORDERS.items())
def test_order_with_diffusion_migration_and_boundary_flows(moving, name, order):
    assert observed_order([moving(scheme=name, dt=dt) for dt in (1 / 30, 1 / 60)]) == pytest.approx(
        order, abs=0.2
    )


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["imex-euler", "imex2", "mprk22"])
def test_linear_solvers_agree(moving, name):
    direct, swept = (moving(scheme=name, dt=0.1, linear_solver=each) for each in ("direct", "iterative"))
    assert direct == pytest.approx(swept, abs=1e-12)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("options", "order"),
    [
        ({"ts_type": "rk", "ts_rk_type": "3bs"}, 3),
        ({"ts_type": "ssp"}, 2),
        ({"ts_type": "arkimex", "ts_arkimex_type": "3"}, 3),
        ({"ts_type": "bdf", "ts_bdf_order": 2}, 2),
        ({"ts_type": "beuler"}, 1),
        ({"ts_type": "rosw", "ts_rosw_type": "ra34pw2"}, 3),
    ],
    ids=lambda each: each["ts_type"] if isinstance(each, dict) else "",
)
def test_petscs_own_types(moving, petsc_options, options, order):
    petsc_options(**options)
    assert observed_order([moving(dt=dt) for dt in (1 / 15, 1 / 30)]) == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize("name", ["ssprk33", "ssprk104", "mprk22", "strang", "sspms42", "ebdf2", "imex2"])
def test_order_survives_switches_between_steps(name):
    model = sirfem.Model(None, "S I R")
    model.flow(
        "S", "I", sirfem.switch(2, 0.5, at=1 / 3, until=4 / 3) * model.compartments[1], label="infection"
    )
    model.flow("I", "R", 0.5)
    state = [0.9, 0.1, 0]
    for span, contact in (((0, 1 / 3), 2), ((1 / 3, 4 / 3), 0.5), ((4 / 3, 2), 2)):

        def slope(t, u, contact=contact):
            return [-contact * u[0] * u[1], (contact * u[0] - 0.5) * u[1], 0.5 * u[1]]

        state = solve_ivp(slope, span, state, "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]
    results = [sirfem.solve(model, {"S": 0.9, "I": 0.1}, 2, name, dt) for dt in (1 / 16, 1 / 64)]
    errors = [abs(result.totals.iloc[-1] - state).max() for result in results]
    assert observed_order(errors) / 2 == pytest.approx(ORDERS[name], abs=0.3)
