import runpy
from pathlib import Path

import firedrake
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kernels.measures import H, as_scipy, inland, linear_front_speed, moments, points_of, times, unit_mesh
from scipy.integrate import dblquad, quad

from sirfem.base.space import VertexSpace
from sirfem.kernels import Cone, Exponential, Gaussian, KernelOperator, PowerLaw, TopHat, taylor_coefficients

WIND = np.array([0.6, -0.5])


@pytest.mark.parametrize("method", ["element", "corrected"])
@pytest.mark.parametrize("kind", ["irregular", "right", "bent"])
@pytest.mark.parametrize("ratio", [0.3, 1, 3, 10])
def test_the_cones_row_sums_and_drift(method, kind, ratio):
    mesh, radius = unit_mesh(kind), ratio * H
    operator = KernelOperator(Cone(radius, WIND), mesh, method)
    sums, drifts, _ = moments(operator)
    rows = inland(mesh, radius)
    assert abs(sums[rows] - 1).max() < 1e-3
    assert np.hypot(*(drifts[rows] - WIND * radius / 4).T).max() < 2e-3 * radius
    assert as_scipy(operator).data.min() > 0


@pytest.mark.parametrize("method", ["element", "corrected"])
@pytest.mark.parametrize("ratio", [0.3, 3, 10])
def test_on_a_line(method, ratio):
    mesh, radius = unit_mesh("interval"), ratio * H
    sums, drifts, _ = moments(KernelOperator(Cone(radius, wind=0.4), mesh, method))
    rows, x = inland(mesh, radius), points_of(mesh)[:, 0]
    assert sums[rows] == pytest.approx(1, abs=1e-4)
    assert drifts[rows] == pytest.approx(0.4 * radius / 3, abs=1e-4 * radius)
    # The left end feels only what lies downwind of it.
    assert sums[[x.argmin(), x.argmax()]] == pytest.approx([0.3, 0.7], abs=1e-4)


@pytest.mark.parametrize("method", ["element", "corrected"])
@pytest.mark.parametrize("ratio", [0.5, 3])
def test_near_a_coast_the_row_sum_is_the_integral_over_the_land(method, ratio):
    mesh, radius = unit_mesh("irregular"), ratio * H
    sums = KernelOperator(Cone(radius, WIND), mesh, method)(1).dat.data_ro

    def along_ray(angle, x):
        ray = np.array([np.cos(angle), np.sin(angle)])
        end = min(radius, *((ray > 0) - x) / ray) / radius
        return (3 * end**2 - 2 * end**3) * (1 - WIND @ ray) / (2 * np.pi)

    for row in np.flatnonzero(~inland(mesh, radius))[::9]:
        quarters = [(k * np.pi / 2, (k + 1) * np.pi / 2) for k in range(4)]
        exact = sum(quad(along_ray, *ends, args=(points_of(mesh)[row],), epsabs=1e-6)[0] for ends in quarters)
        assert sums[row] == pytest.approx(exact, abs=1e-3)


def test_beside_a_lake_or_strait_the_correction_keeps_the_row_sum():
    mesh, cone = unit_mesh("islands"), Cone(4 * H, WIND)
    plain, corrected = (KernelOperator(cone, mesh, each)(1).dat.data_ro for each in ("element", "corrected"))
    shore = np.hypot(*(points_of(mesh) - 0.3).T) < 0.11
    assert 0.3 < plain[shore].min() < plain[shore].max() < 0.85
    assert abs(corrected - plain).max() < 1e-3


def test_entries_against_scipy():
    mesh = firedrake.UnitSquareMesh(2, 2, quadrilateral=True)
    x, radius = points_of(mesh), 0.8
    matrix = as_scipy(KernelOperator(Cone(radius, WIND), mesh, "element")).toarray()
    row = np.flatnonzero((x == [0, 0]).all(axis=1))[0]
    for column, (a, b) in enumerate(x):

        def integrand(r, angle, a=a, b=b):
            c, s = np.cos(angle), np.sin(angle)
            hat = max(0, 1 - 2 * abs(r * c - a)) * max(0, 1 - 2 * abs(r * s - b))
            return r * 3 * (radius - r) / (np.pi * radius**3) * (1 - WIND[0] * c - WIND[1] * s) * hat

        exact = dblquad(integrand, 0, np.pi / 2, 0, radius, epsabs=1e-6)[0]
        assert matrix[row, column] == pytest.approx(exact, abs=5e-5)


@pytest.mark.parametrize(
    "kernel",
    [TopHat(3 * H, WIND), Gaussian(1.2 * H, WIND), Exponential(H, WIND), PowerLaw(H / 2, WIND)],
    ids=repr,
)
def test_the_other_profiles_have_their_moments(kernel):
    mesh = unit_mesh("irregular")
    rows, step = inland(mesh, kernel.radius), 1e-4 / kernel.radius
    drift = [
        (kernel.laplace_transform(e) - kernel.laplace_transform(-e)) / (2 * step) for e in step * np.eye(2)
    ]
    variance = sum(kernel.laplace_transform([0, sign * step]) - 1 for sign in (1, -1)) / step**2
    for method in ("element", "corrected"):
        sums, drifts, seconds = moments(KernelOperator(kernel, mesh, method))
        assert abs(sums[rows] - 1).max() < 1e-3
        assert abs(drifts[rows] - drift).max() < 2e-3 * kernel.radius
    assert seconds[rows].mean(axis=0) == pytest.approx(variance * np.eye(2), abs=0.01 * variance)


@pytest.mark.parametrize("kind", ["irregular", "right", "quadrilateral"])
@pytest.mark.parametrize("ratio", [2, 3])
def test_auto_gives_the_front_speeds(kind, ratio):
    mesh, downwind = unit_mesh(kind), np.array([0.6, 0.8])
    calm, windy = (KernelOperator(Cone(ratio * H, wind), mesh) for wind in (None, downwind / 2))
    # Right triangles add more variance along one diagonal than along the other.
    for direction in ([1, 0], downwind, [-0.8, 0.6]):
        assert linear_front_speed(calm, direction) == pytest.approx(1.474873, rel=0.015)
    assert linear_front_speed(windy, downwind) == pytest.approx(1.956924, rel=0.015)
    assert linear_front_speed(windy, -downwind) == pytest.approx(0.960485, rel=0.015)


def test_the_plain_matrix_makes_fronts_too_fast():
    plain = KernelOperator(Cone(2 * H), unit_mesh("irregular"), "element")
    assert linear_front_speed(plain, [1, 0]) == pytest.approx(1.11 * 1.474873, rel=0.01)
    corrected = KernelOperator(Cone(2 * H), unit_mesh("interval"))
    assert linear_front_speed(corrected, [1]) == pytest.approx(1.555389, rel=0.015)


def test_the_correction_follows_a_graded_mesh():
    mesh, radius = unit_mesh("graded"), 4 * H
    rows = inland(mesh, radius)
    excess = {}
    for method in ("element", "corrected"):
        seconds = moments(KernelOperator(Cone(radius), mesh, method))[2][rows]
        excess[method] = abs(seconds / (0.15 * radius**2) - np.eye(2)).max()
    assert excess["corrected"] < 0.015 < 0.1 < excess["element"]


@pytest.mark.parametrize("method", ["element", "corrected"])
def test_a_wind_that_varies_is_that_of_the_row(method):
    mesh, radius = unit_mesh("irregular"), 3 * H
    x, y = firedrake.SpatialCoordinate(mesh)
    _, drifts, _ = moments(KernelOperator(Cone(radius, (1.4 * (0.5 - y), 1.4 * (x - 0.5))), mesh, method))
    wind = 1.4 * (points_of(mesh)[:, ::-1] - 0.5) * [-1, 1]
    assert abs(drifts - wind * radius / 4)[inland(mesh, radius)].max() < 2e-3 * radius


def test_the_plain_matrix_is_second_order():
    radius, errors = 0.25, []
    for cells in (8, 16, 32):
        mesh = firedrake.UnitSquareMesh(cells, cells)
        wave = np.exp(-points_of(mesh) @ [2.0, 3.0])
        ratios = times(KernelOperator(Cone(radius, WIND), mesh, "element"), wave) / wave
        errors.append(abs(ratios[inland(mesh, radius)] - Cone(radius, WIND).laplace_transform([2, 3])).max())
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.1)


def test_a_narrow_kernel_acts_as_its_taylor_expansion():
    mesh, kernel = unit_mesh("irregular"), Gaussian(H)
    theta, phi = taylor_coefficients(kernel, 2)
    wave = np.cos(3 * points_of(mesh)[:, 0])
    error = times(KernelOperator(kernel, mesh), wave) - (theta - 9 * phi) * wave
    assert abs(error[inland(mesh, kernel.radius)]).max() < 0.05 * 9 * phi


@given(
    kind=st.sampled_from(["irregular", "right", "bent", "graded"]),
    method=st.sampled_from(["element", "corrected"]),
    ratio=st.floats(0.05, 8),
    strength=st.sampled_from([0, 0.3, 0.9, 1]),
    eighths=st.integers(0, 7),
)
def test_any_cone_is_non_negative_local_and_normalised(kind, method, ratio, strength, eighths):
    mesh, radius, angle = unit_mesh(kind), ratio * H, eighths * np.pi / 4
    matrix = as_scipy(
        KernelOperator(Cone(radius, strength * np.array([np.cos(angle), np.sin(angle)])), mesh, method)
    )
    rows, columns = matrix.nonzero()
    assert matrix.data.min() > 0
    assert np.hypot(*(points_of(mesh)[rows] - points_of(mesh)[columns]).T).max() < radius + 3 * H
    assert matrix.sum(axis=1)[inland(mesh, radius)] == pytest.approx(1, abs=1e-3)


def test_a_kernel_wider_than_the_mesh():
    mesh = unit_mesh("quadrilateral")
    values = KernelOperator(TopHat(5), mesh, "element")(firedrake.Constant(2)).dat.data_ro
    assert values == pytest.approx(np.full(VertexSpace.of(mesh).size, 2 / (25 * np.pi)), rel=1e-12)


def test_units_and_origin_do_not_matter():
    results = []
    for unit, origin in ((1, 0), (1e5, 5e6), (1e-9, 0)):
        mesh = firedrake.UnitSquareMesh(12, 12)
        density = 1 + points_of(unit_mesh("right"))[:169, 0]
        mesh.coordinates.dat.data[:] = origin + unit * mesh.coordinates.dat.data_ro
        results.append(times(KernelOperator(Cone(0.26 * unit, WIND), mesh), density))
    assert results[1] == pytest.approx(results[0], rel=1e-5)
    assert results[2] == pytest.approx(results[0], rel=1e-5)


@pytest.mark.parametrize("ratio", [1, 3])
def test_the_benchmarks_peer_assembles_the_same_matrix(ratio):
    assemble = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/peers/assembly.py"))["assemble"]
    mesh, radius = unit_mesh("irregular"), ratio * H
    triangles = VertexSpace.of(mesh).functions.cell_node_map().values
    theirs = assemble(points_of(mesh), triangles, radius, WIND)
    assert abs(theirs.sum(axis=1)[inland(mesh, radius)] - 1).max() < 1e-3
    assert abs(theirs - as_scipy(KernelOperator(Cone(radius, WIND), mesh, "element"))).max() < 1e-3
