"""Advection, diffusivities that hold the state, and fractional diffusion."""

import math

import firedrake
import numpy as np
import pytest
import shapely
import ufl
from sample_meshes import irregular_rectangle

import sirfem
from sirfem import Barrier, analysis, schemes
from sirfem.base.space import VertexSpace
from sirfem.kernels import Overland
from sirfem.operators.fractional import fitted_power

on_both = pytest.mark.parallel([1, 2])
pytestmark = pytest.mark.filterwarnings("ignore:.*had the wrong sign")
upwind = pytest.mark.filterwarnings("ignore:.*adds numerical diffusion")


@pytest.fixture(scope="module")
def mesh():
    return irregular_rectangle(0.02)


def moments(space, density):
    total = space.total(density)
    mean = np.array([space.total(density * axis) for axis in space.points.T]) / total
    return mean, np.array([space.total(density * axis**2) for axis in (space.points - mean).T]) / total


def carried(model):
    """How far a patch's mean has moved in unit time, and half the growth of its variance."""
    space = VertexSpace.of(model.mesh)
    start = np.exp(-150 * ((space.points - 0.4) ** 2).sum(axis=1))
    result = sirfem.solve(model, {"U": space.function(start)}, 1)
    before, after = moments(space, start), moments(space, result.state["U"].dat.data_ro)
    return after[0] - before[0], (after[1] - before[1]) / 2, result.report


@upwind
@on_both
@pytest.mark.parametrize("diffusivity", [0, 1e-4, 3e-3])
def test_the_drift_is_the_velocity(mesh, diffusivity):
    model = sirfem.Model(mesh, "U")
    model.advection("U", (0.15, 0.1))
    if diffusivity:
        model.diffusion("U", diffusivity)
    drift, spread, _ = carried(model)
    assert drift == pytest.approx([0.15, 0.1], rel=0.01)
    if diffusivity > 1e-3:  # plain upwinding would add 40%
        assert spread == pytest.approx(diffusivity, rel=0.08)


def test_numerical_diffusion_above_the_declared_is_named_with_its_size():
    model = sirfem.Model(firedrake.UnitSquareMesh(50, 50), "U")
    model.diffusion("U", 1e-5)
    model.advection("U", (0.2, 0))
    with pytest.warns(sirfem.SirfemWarning, match="the advection of U adds numerical diffusion"):
        _, spread, report = carried(model)
    assert spread[0] == pytest.approx(0.2 * 0.02 / 2, rel=0.01)
    assert report.operators[1]["numerical_diffusivity"] == pytest.approx(spread[0] - 1e-5, rel=0.01)


@pytest.mark.filterwarnings("error:.*numerical diffusion")
def test_the_diffusivity_that_the_warning_asks_for_is_enough(mesh):
    model = sirfem.Model(mesh, "U")
    model.advection("U", (0.3, 0.1))
    with pytest.raises(sirfem.SirfemWarning, match="or more") as raised:
        sirfem.solve(model, {"U": 1}, 0.01)
    model.diffusion("U", float(str(raised.value).split(" or more")[0].split()[-1]))
    assert sirfem.solve(model, {"U": 1}, 0.01).report.operators[0]["numerical_diffusivity"] > 0


@upwind
@pytest.mark.parametrize("order", [1, -1])
def test_the_boundary_layer_is_exact_at_the_vertices_in_either_order(order):
    line = firedrake.UnitIntervalMesh(10)
    model = sirfem.Model(line, "U")
    for declare in [lambda: model.advection("U", 3.0), lambda: model.diffusion("U", 0.1)][::order]:
        declare()
    u = sirfem.solve(model, {"U": 1}, 1000, "imex-euler", 100).state["U"].dat.data_ro
    assert u / u.max() == pytest.approx(np.exp(30 * (line.coordinates.dat.data_ro - 1)), rel=1e-9)


@upwind
def test_a_wind_that_turns_brings_the_patch_back(mesh):
    model = sirfem.Model(mesh, "U")
    model.advection("U", (sirfem.switch(0.3, -0.2, at=0.4), 0))
    assert abs(carried(model)[0]).max() < 1e-3


def test_the_porous_medium_solution_is_approached():
    errors = []
    for cells in (50, 200):
        line = firedrake.IntervalMesh(cells, -5, 5)
        model, space = sirfem.Model(line, "U"), VertexSpace.of(line)
        model.diffusion("U", model.compartments[0])
        first, last = (
            t ** (-1 / 3) * np.maximum(1 - space.points[:, 0] ** 2 / 6 / t ** (2 / 3), 0) for t in (1, 4)
        )
        result = sirfem.solve(model, {"U": space.function(first)}, 3)
        errors.append(space.total(abs(result.state["U"].dat.data_ro - last)) / space.total(last))
    assert errors[1] < min(3e-4, errors[0] / 4)
    assert str(model) == "dU/dt = div(U*grad(U))"


@pytest.mark.parametrize("power", [0.01, 0.1, 0.3, 0.5, 0.9, 0.999])
@pytest.mark.parametrize("octaves", [8, 24, 40])
def test_the_fit_of_a_power_is_positive_and_right_between_its_samples(power, octaves):
    rates, poles, _ = fitted_power(power, octaves)
    x = np.geomspace(2.0**-octaves, 1, 1001)
    assert rates[0] * x + rates[1:] @ (x / (x + poles[:, None])) == pytest.approx(
        x**power, rel=1.05e-3, abs=0
    )
    assert min(rates.min(), poles.min()) > 0


@pytest.mark.parametrize("power", [0.3, 0.5, 0.7, 0.9])
def test_a_cosine_decays_at_the_power_of_its_wave_number(power):
    line = firedrake.UnitIntervalMesh(100)
    model, space = sirfem.Model(line, "U"), VertexSpace.of(line)
    model.diffusion("U", firedrake.Constant(0.1), power=power)
    waves = np.cos(np.pi * np.outer([1, 4], space.points))
    u = sirfem.solve(model, {"U": space.function(2 + waves.sum(axis=0))}, 0.2).state["U"].dat.data_ro
    rates = [-math.log(2 * space.total(u * wave)) / 0.2 for wave in waves]
    assert rates == pytest.approx(0.1 * (np.pi * np.array([1, 4])) ** (2 * power), rel=5e-3)


@pytest.mark.parallel(2)
def test_a_cosine_decays_alike_on_two_ranks():
    test_a_cosine_decays_at_the_power_of_its_wave_number(0.3)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda model, U: model.advection(U, (1, 2, 3)), "must be a pair"),
        (lambda model, U: model.advection(U, 1), "two components"),
        (lambda model, U: model.advection(U, (U, 0)), "depends on U"),
        (lambda model, U: Overland(1, wind=(U, 0)), "The wind depends on U"),
        (lambda model, U: [model.advection(U, (1, 0)) for _ in "12"], "sum of the velocities"),
        (lambda model, U: model.diffusion(U, 1, power=1.5), "at most 1"),
        (lambda model, U: model.diffusion(U, U, power=0.5), "the same everywhere"),
        (lambda model, U: model.diffusion(U, 1, power=0.5, census=2), "no census"),
        (lambda model, U: [model.diffusion(U, 1, power=0.5), model.zero_on_boundary()], "zero_on_boundary"),
        (lambda model, U: [model.zero_on_boundary(), model.diffusion(U, 1, power=0.5)], "zero_on_boundary"),
        (lambda model, U: model.diffusion(U, model.laplacian(U)), "holds a Laplacian"),
        (
            lambda model, U: model.diffusion(U, 1, barriers=Barrier(shapely.box(0, 0, 1, 1), U)),
            "not with the place",
        ),
    ],
)
def test_mistakes_are_named(mesh, declare, message):
    model = sirfem.Model(mesh, "U")
    with pytest.raises(sirfem.InputError, match=message):
        declare(model, *model.compartments)


@pytest.fixture(scope="module")
def everything():
    """An epidemic with each kind of movement, in the west of a square that a closed barrier divides."""
    mesh = irregular_rectangle(0.125)
    x, y = ufl.SpatialCoordinate(mesh)
    wall = Barrier(shapely.LineString([(0.7, 0), (0.6, 0.5), (0.7, 1)]))
    barriers = [wall, Barrier(shapely.LineString([(0, 0.5), (0.4, 0.4)]), 0.5)]
    model = sirfem.Model(mesh, "S I R")
    S, I, R = model.compartments
    model.flow(S, I, 2 * model.convolve(Overland(0.15, wind=(0.3, y), barriers=wall), I), label="infection")
    model.flow(I, R, 1.0, label="recovery")
    model.diffusion(S, 0.02 * (S + I), barriers=barriers)
    model.advection(I, (0.1, -0.1 * x))
    model.diffusion(I, 0.02, barriers=barriers)
    model.diffusion(R, 0.05, barriers=barriers, power=0.6)
    initial = {"S": 1 + y, "I": ufl.conditional(x < 0.3, 0.1, 0)}
    return model, initial, sirfem.solve(model, initial, 0.2, dt=0.01)


SPLIT = schemes.Splitting(
    [
        schemes.Part(["diffusion"], "mprk22"),
        schemes.Part(["advection", "infection", "recovery"], "ssprk22"),
    ],
    kind="strang",
)


@on_both
@pytest.mark.parametrize(
    ("scheme", "order"),
    [("ssprk22", 2), ("imex-euler", 1), ("imex2", 2), ("mprk22", 2), (SPLIT, 2), ("auto", 0)],
)
def test_every_family_of_schemes_has_its_order_and_keeps_the_east_clean(everything, scheme, order):
    model, initial, reference = everything
    space, errors = VertexSpace.of(model.mesh), []
    for dt in (0.02, 0.01) if order else (None,):
        result = sirfem.solve(model, initial, 0.2, scheme, dt)
        found, wanted = (
            np.array([each.state[name].dat.data_ro for name in "SIR"]) for each in (result, reference)
        )
        errors.append(space.total(abs(found - wanted).sum(axis=0)))
        assert not found[1:, space.points[:, 0] > 0.71].any()
        assert np.ptp(result.totals.sum(axis=1)) < 1e-12
    if order:
        assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.25)
    else:
        assert errors[0] < 1e-4


@on_both
def test_derivatives_are_those_of_differences_and_transposes_of_each_other(everything):
    model, _, reference = everything
    system, comm = sirfem.discretise(model), model.mesh.comm
    u = system.pack(reference.state) + 0.1
    v, w = np.random.default_rng(comm.rank).uniform(-1, 1, (2, *u.shape))
    change = system.jvp(0, u, v)
    assert change == pytest.approx(
        (system.rhs(0, u + 1e-5 * v) - system.rhs(0, u - 1e-5 * v)) / 2e-5, abs=1e-7
    )
    assert comm.allreduce((w * change).sum()) == pytest.approx(
        comm.allreduce((system.vjp(0, u, w) * v).sum())
    )


def test_r0_is_that_of_the_dense_matrices(everything):
    model, initial, _ = everything
    system = sirfem.discretise(model)
    free = {"S": initial["S"]}
    u = system.pack(free)
    columns = []
    for vertex in range(u.shape[1]):
        v = np.zeros_like(u)
        v[1, vertex] = 1
        columns.append(system.jvp(0, u, v))
    whole, new = np.array(columns)[:, 1].T, np.array(columns)[:, 3].T  # of I, and of the tally of infections
    wanted = abs(np.linalg.eigvals(new @ np.linalg.inv(new - whole))).max()
    assert analysis.r0(model, free) == pytest.approx(wanted, rel=1e-6)


def test_the_safe_step_is_safe(everything):
    model, initial, _ = everything
    safe = analysis.safe_steps(model, initial, "euler")
    ((_, longest),) = safe.intervals
    assert "Faragó" not in str(safe)
    assert 0 < longest <= analysis.euler_step(model, initial)
    assert sirfem.solve(model, initial, 50 * longest, "euler", longest).report.minimum >= 0


@on_both
def test_a_run_goes_on_from_its_checkpoint(everything, shared_path):
    model, initial, reference = everything
    sirfem.solve(model, initial, 0.1, dt=0.01, checkpoint=shared_path / "saved")
    result = sirfem.solve(model, initial, 0.2, dt=0.01, checkpoint=shared_path / "saved", resume=True)
    assert result.state["R"].dat.data_ro == pytest.approx(reference.state["R"].dat.data_ro, rel=1e-12)


@upwind
def test_front_speeds(mesh):
    def speed(move):
        model = sirfem.Model(mesh, "S I")
        S, I = model.compartments
        model.flow(S, I, 3 * I, label="infection")
        model.flow(I, None, 2)
        move(model, S, I)
        return analysis.front_speed(model, {"S": 2})

    drifting = speed(lambda model, S, I: [model.diffusion(I, 0.25), model.advection(I, (0.5, 9))])
    assert drifting == pytest.approx(2 * math.sqrt(0.25 * 4) + 0.5)
    assert speed(lambda model, S, I: model.diffusion(I, 2 * (S + I))) == pytest.approx(2 * math.sqrt(4 * 4))
    for message, move in {
        "pushed from behind": lambda model, S, I: model.diffusion(I, I),
        "accelerates": lambda model, S, I: model.diffusion(I, 1, power=0.5),
        "open country": lambda model, S, I: model.diffusion(
            I, 1, barriers=Barrier(shapely.box(0, 0, 0.5, 2))
        ),
    }.items():
        with pytest.raises(sirfem.InputError, match=message):
            speed(move)


@on_both
@pytest.mark.parametrize("scheme", ["ssprk33", "imex2"])
def test_each_group_moves_as_it_would_alone_through_any_stages(everything, scheme):
    mesh = everything[0].mesh
    x, _ = ufl.SpatialCoordinate(mesh)
    wall = Barrier(shapely.box(0.6, -1, 2, 2), sirfem.switch(0.2, math.inf, at=0.1))

    def run(groups, pace, stages):
        model = sirfem.Model(mesh, "A B C", groups=groups)
        (A, B, C), d = model.compartments, pace(model)
        model.diffusion(A, d * (1 + B), barriers=wall)
        model.diffusion(B, d, barriers=wall, power=0.5)
        model.diffusion(C, 0.02, barriers=wall)
        model.advection(C, (0.1, 0))
        model.migration(C, Overland(0.2, barriers=wall), 0.5)
        model.flow(C, None, 0, stages=stages)
        return sirfem.solve(model, dict.fromkeys("ABC", (1 - x) * len(groups or [1])), 0.2, scheme, 0.02)

    whole = run({"calves": 1, "cows": 1}, lambda model: model.per_group([0.01, 0.05]), 2)
    assert len(whole.report.barriers) == 1
    alone = run(None, lambda model: 0.05, 1)
    for name in "ABC":
        found, wanted = (each.state[name].dat.data_ro for each in (whole.group("cows"), alone))
        assert found == pytest.approx(wanted, rel=1e-10)
