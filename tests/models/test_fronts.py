"""Simulated fronts against the speeds of the linearised equations."""

import firedrake
import numpy as np
import pytest
import ufl
from sample_meshes import irregular_rectangle
from scipy.integrate import quad

import sirfem
from sirfem.base.space import VertexSpace
from sirfem.kernels import Cone, taylor_coefficients


def front_speeds(model, susceptible, seed, end, dt, *, band=np.inf, scheme="ssprk104"):
    """The speeds to the right and the left of the seed, allowing for the lag that grows as ln t."""
    space = VertexSpace.of(model.mesh)
    times = np.linspace(end / 3, end, 15)
    result = sirfem.solve(model, {"S": susceptible, "I": seed}, end, scheme, dt, snapshots=times)
    x, across = space.points[:, 0], space.points[:, -1]
    start = space.total(x * result.snapshots.field(0, "I")) / result.totals["I"].iloc[0]
    inside = abs(across - np.ptp(across) / 2) < band
    speeds = []
    for side in (x > start, x < start):
        weights = space.mass * side * inside
        # How far the burnt-out land reaches, from how many have been infected on this side.
        fields = [result.snapshots.field(k, "infection") for k in range(1, len(times) + 1)]
        reach = [
            weights @ field / np.median(fields[-1][inside & (fields[-1] > 0.5 * susceptible)])
            for field in fields
        ]
        breadth = (space.mass * inside).sum() / np.ptp(x)
        speeds.append(
            np.linalg.lstsq(np.column_stack([times, np.log(times), times**0]), reach)[0][0] / breadth
        )
    return speeds


def bump(mesh, centre, width=1.0):
    return 0.1 * ufl.exp(-(((ufl.SpatialCoordinate(mesh)[0] - centre) / width) ** 2))


def test_nonlocal_front_on_a_line():
    mesh = firedrake.IntervalMesh(410, 200.0)
    model = sirfem.models.nonlocal_sir(mesh, Cone(1.0), 3.0, 1.0)
    assert front_speeds(model, 1, bump(mesh, 100), 55, 0.25) == pytest.approx([1.555389] * 2, rel=0.015)


@pytest.mark.parametrize(("wind", "speeds"), [(0.0, [1.474873] * 2), (0.5, [1.956924, 0.960485])])
def test_nonlocal_front_on_triangles_half_a_radius_wide(wind, speeds):
    mesh = irregular_rectangle(0.47, 150.0, 50.0)
    model = sirfem.models.nonlocal_sir(mesh, Cone(1.0, wind=(wind, 0)), 3.0, 1.0)
    found = front_speeds(model, 1, bump(mesh, 75 - 45 * wind), 45, 0.3, band=8)
    assert found == pytest.approx(speeds, rel=0.015)


def test_dssir_front():
    mesh = firedrake.IntervalMesh(1500, 150.0)
    model = sirfem.models.dssir(mesh, 3.0, 1.0, {"I": 0.25})
    assert front_speeds(model, 1, bump(mesh, 75), 45, 0.08) == pytest.approx(
        [2 * np.sqrt(0.25 * 2)] * 2, rel=0.02
    )


def test_lssir_front_and_its_threshold():
    mesh = firedrake.IntervalMesh(1200, 120.0)
    model = sirfem.models.lssir(mesh, 1.0, 0.05, 1.0)
    seed = bump(mesh, 60)
    assert front_speeds(model, 3, seed, 45, 0.1) == pytest.approx([2 * np.sqrt(0.05 * 3 * 2)] * 2, rel=0.02)
    below = sirfem.solve(model, {"S": 0.9, "I": seed}, 100)
    assert below.state["R"].dat.data_ro[abs(mesh.coordinates.dat.data_ro - 60) > 20].max() < 1e-6
    assert below.totals["I"].is_monotonic_decreasing


def test_lssir_refuses_a_start_that_is_too_peaked():
    mesh = firedrake.IntervalMesh(1200, 120.0)
    with pytest.raises(
        sirfem.InputError, match=r"'infection'.* is -.* near \(60\).*Spread the initial cases"
    ):
        sirfem.solve(sirfem.models.lssir(mesh, 1.0, 0.05, 1.0), {"S": 3, "I": bump(mesh, 60, 0.2)}, 1)


def test_lssir_approaches_the_nonlocal_model_at_fourth_order():
    mesh = firedrake.IntervalMesh(1600, 16.0)
    initial, gaps = {"S": 1, "I": bump(mesh, 8) * ufl.sin(np.pi * ufl.SpatialCoordinate(mesh)[0] / 16)}, []
    for radius in (0.6, 0.3):
        theta, phi = taylor_coefficients(Cone(radius), 1)
        assert phi == pytest.approx(quad(lambda z, r=radius: z * z * (r - z) / r**2, 0, radius)[0])
        models = (
            sirfem.models.lssir(mesh, 2 * theta, 2 * phi, 1.0),
            sirfem.models.nonlocal_sir(
                mesh, sirfem.KernelOperator(Cone(radius), mesh, method="corrected"), 2, 1
            ),
        )
        local, nonlocal_ = (
            sirfem.solve(model, initial, 1, dt=0.002, snapshots=()).state["I"] for model in models
        )
        gaps.append(abs(local.dat.data_ro - nonlocal_.dat.data_ro).max())
    assert np.log2(gaps[0] / gaps[1]) == pytest.approx(4, abs=0.4)
