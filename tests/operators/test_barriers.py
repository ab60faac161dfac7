import json
import math
import warnings

import firedrake
import numpy as np
import pytest
import shapely
import ufl
from hypothesis import given
from hypothesis import strategies as st
from sample_meshes import irregular_rectangle

import sirfem
from sirfem import Barrier
from sirfem.base.space import VertexSpace
from sirfem.kernels import Overland

on_both = pytest.mark.parallel([1, 2])
pytestmark = pytest.mark.filterwarnings("ignore:.*had the wrong sign")
MIDDLE = shapely.LineString([(0.5, 0), (0.5, 1)])


@pytest.fixture(scope="module")
def mesh():
    return irregular_rectangle(0.07)


def beyond(result, where):
    space = VertexSpace.of(result.mesh)
    return space.total(result.state["U"].dat.data_ro * where(*space.points.T))


@on_both
@pytest.mark.parametrize("shape", ["triangles", "squares", "irregular", "line"])
def test_the_steady_flux_is_that_through_the_detour(shape, mesh):
    """Held at 1 on the left and 0 on the right by fast exchange, the flux is d/(1 + detour)."""
    if shape == "line":
        mesh = firedrake.UnitIntervalMesh(10)
    elif shape != "irregular":
        mesh = firedrake.UnitSquareMesh(10, 10, quadrilateral=shape == "squares")  # with vertices on the line
    x, model = ufl.SpatialCoordinate(mesh)[0], sirfem.Model(mesh, "U")
    model.diffusion("U", 0.3, barriers=Barrier(MIDDLE, 2.0))
    model.inflow("U", ufl.conditional(x < 1e-9, 1e7, 0))
    model.outflow("U", ufl.conditional(abs(x - 0.5) > 0.5 - 1e-9, 1e7, 0))
    result = sirfem.solve(model, {}, 2000, "mpe", 200)
    space, u = VertexSpace.of(mesh), result.state["U"].dat.data_ro
    left = space.points[:, 0] < 0.4
    slope = space.total((1 - u) * left) / space.total(space.points[:, 0] * left)
    assert slope == pytest.approx(1 / 3, rel=5e-3 if shape == "irregular" else 1e-5)


@on_both
@given(
    st.lists(st.tuples(*[st.sampled_from([0, 0.125, 0.25, 0.4, 0.5, 0.73, 1])] * 2), min_size=3, max_size=5)
)
def test_nothing_leaves_a_polygon_whatever_vertices_and_edges_it_runs_through(squares, corners):
    polygon = shapely.MultiPoint(corners).convex_hull
    space = VertexSpace.of(squares)
    inside = shapely.contains_xy(polygon.buffer(-1e-6), space.points)
    outside = ~shapely.contains_xy(polygon.buffer(1e-6), space.points)
    if space.total(1.0 * inside) and space.total(1.0 * outside):
        kernel = sirfem.KernelOperator(Overland(1.0, barriers=Barrier(polygon)), squares)
        assert space.total(kernel(space.function(inside)).dat.data_ro * outside) == 0


@pytest.fixture(scope="module")
def squares():
    return firedrake.UnitSquareMesh(8, 8)


@on_both
@pytest.mark.parametrize("scheme", ["auto", "imex-euler", "mprk22"])
def test_a_border_that_closes_is_landed_on_and_then_lets_nobody_through(mesh, scheme):
    x, _ = ufl.SpatialCoordinate(mesh)
    model = sirfem.Model(mesh, "U")
    model.diffusion("U", 0.1, barriers=[Barrier(MIDDLE, sirfem.switch(0, math.inf, at=0.33))])
    free = sirfem.Model(mesh, "U")
    free.diffusion("U", 0.1)
    start, dt = {"U": ufl.conditional(x < 0.3, 1, 0)}, None if scheme == "auto" else 0.1
    crossed = [
        beyond(sirfem.solve(each, start, end, scheme, dt), lambda x, y: x > 0.5 + 1e-9)
        for each, end in ((model, 2), (free, 0.33))
    ]
    assert crossed[0] == pytest.approx(crossed[1], rel=1e-4 if dt is None else 1e-12)
    assert crossed[0] > 0.02
    assert model.declared.movements[0].operator.version == 2
    assert "[behind 1 barrier]" in str(model)


def test_a_checkpoint_knows_the_lines_and_the_detour(mesh, tmp_path):
    def run(barrier, end, **options):
        model = sirfem.Model(mesh, "U")
        model.diffusion("U", 0.1, barriers=barrier)
        start = {"U": ufl.SpatialCoordinate(mesh)[0]}
        return sirfem.solve(model, start, end, dt=0.01, **options).state["U"].dat.data_ro

    saving = {"checkpoint": tmp_path / "saved"}
    run(Barrier(MIDDLE, 1), 0.1, **saving)
    for other in (Barrier(MIDDLE, 2), Barrier(shapely.LineString([(0, 0.5), (1, 0.5)]), 1), ()):
        with pytest.raises(sirfem.InputError, match="the diffusion of U was"):
            run(other, 0.2, **saving, resume=True)
    assert np.array_equal(run(Barrier(MIDDLE, 1), 0.2, **saving, resume=True), run(Barrier(MIDDLE, 1), 0.2))


@on_both
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Barrier([(0, 0), (1, 1)]), "shapely.LineString"),
        (lambda: Barrier("river.shp"), "barrier.source"),
        (lambda: Barrier(shapely.Point(0, 0)), "holds points"),
        (lambda: Barrier([]), "has no lines"),
        (lambda: Barrier(MIDDLE, -1), "at least 0"),
        (lambda: Barrier(MIDDLE, math.nan), "at least 0"),
        (lambda: Barrier(MIDDLE, firedrake.Constant(-1)), "detour is -1"),
        (lambda: Barrier(shapely.LineString([(5, 5), (6, 6)])), "crosses no edge"),
        (lambda: MIDDLE, "Expected barriers"),
    ],
)
def test_mistakes_are_named(mesh, make, message):
    with pytest.raises(sirfem.InputError, match=message):
        sirfem.KernelOperator(Overland(0.1, barriers=make()), mesh)


@pytest.fixture(scope="module")
def island():
    """A wavy coast, which the mesh smooths."""
    turn = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    radius = 0.5 + 0.01 * np.sin(40 * turn)
    outline = shapely.Polygon(np.column_stack([20 + radius * np.cos(turn), radius * np.sin(turn)]))
    return outline, sirfem.geo.from_boundary(outline, 6.0)


def reached(land, barrier):
    """Where contact from the far west arrives, and the x of each vertex."""
    space = VertexSpace.of(land.mesh)
    kernel = sirfem.KernelOperator(Overland(50, barriers=barrier), land.mesh)
    return kernel(space.function(space.points[:, 0] < -40)).dat.data_ro > 0, space.points[:, 0]


@on_both
def test_a_river_that_stops_just_short_of_the_coast_is_joined_to_it(island):
    _, land = island
    wet, x = reached(land, land.barrier(shapely.LineString([(20.1, -0.465), (20.1, 0.465)])))
    assert wet[x < 9].all()
    assert not wet[x > 13].any()
    root = land.mesh.comm.rank == 0
    with (
        pytest.warns(sirfem.SirfemWarning, match="short of the coast") if root else warnings.catch_warnings()
    ):
        short = land.barrier(shapely.LineString([(20.1, -0.6), (20.1, 0.39)]))
    assert reached(land, short)[0].all()


@on_both
def test_a_province_keeps_its_own_shore(island):
    outline, land = island
    wet, x = reached(land, land.barrier(outline.intersection(shapely.box(19, -1, 20.1, 1))))
    assert wet[x < 9].all()
    assert not wet[x > 18].any()


def test_of_lines_and_areas_in_one_file_neither_is_taken_unasked(island, tmp_path):
    import pyogrio.raw

    outline, land = island
    for name, shape in (("land", outline), ("river", shapely.LineString([(20, -1), (20, 1)]))):
        options = {
            "layer": name,
            "geometry_type": shape.geom_type,
            "crs": "EPSG:4326",
            "append": name != "land",
        }
        pyogrio.raw.write(str(tmp_path / "all.gpkg"), np.array([shape.wkb], dtype=object), [], [], **options)
    with pytest.raises(sirfem.InputError, match="Choose one with layer=: land, river"):
        land.barrier(tmp_path / "all.gpkg")
    assert land.barrier(tmp_path / "all.gpkg", layer="river").lines.length == pytest.approx(221, abs=1)


def test_maps_of_a_saved_result_draw_the_barrier_on_the_land(mesh, tmp_path):
    model = sirfem.Model(mesh, "U")
    model.diffusion("U", 0.1, barriers=Barrier(shapely.LineString([(0.5, -3), (0.5, 3)])))
    sirfem.solve(model, {"U": 1}, 0.1).save(tmp_path / "out", pictures=False)
    assert json.loads((tmp_path / "out" / "report.json").read_text())["barriers"][0]["closed"]
    axes = sirfem.Result.load(tmp_path / "out").plot_maps(None, "U").axes[0]
    (drawn,) = (
        line.get_xydata() for line in axes.lines if np.nanmax(abs(line.get_xdata() - np.array(0.5))) == 0
    )
    assert [np.nanmin(drawn[:, 1]), np.nanmax(drawn[:, 1])] == pytest.approx([0, 1], abs=0.005)
