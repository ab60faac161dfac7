import json

import firedrake
import numpy as np
import pytest
from kernels.measures import H, as_scipy, points_of, times, unit_mesh
from mpi4py import MPI
from scipy.spatial import KDTree

from sirfem import InputError, SirfemWarning
from sirfem.base import native
from sirfem.base.space import VertexSpace
from sirfem.kernels import Cone, DiscRule, Gaussian, KernelOperator
from sirfem.kernels.engines import memory
from sirfem.kernels.engines.plan import Plan

# The mesh, δ/h, the method, and whether the wind varies.
CASES = [
    ("irregular", 3, "element", False),
    ("irregular", 3, "corrected", True),
    ("irregular", 0.4, "corrected", False),
    ("right", 2, "corrected", False),
    ("bent", 25, "corrected", False),
    ("islands", 4, DiscRule("elhay-kautsky", 3, 8), False),
    ("islands", 10, "two-level", False),
    ("graded", 10, "two-level", True),
    ("quadrilateral", 40, "two-level", False),
    ("interval", 20, "corrected", False),
    ("interval", 10, "two-level", False),
]


def operator_for(kind, ratio, method, varying, *, alone=False):
    mesh = unit_mesh(kind, alone=alone)
    wind = (0.7, -0.3)[: mesh.geometric_dimension]
    if varying:
        space = VertexSpace.of(mesh)
        wind = [space.function(0.7 * np.cos(5 * each)) for each in space.points.T[::-1]]
    return KernelOperator(Cone(ratio * H, wind), mesh, method)


def rough_field(mesh, seed):
    return 1.01 + np.sin(points_of(mesh).sum(axis=1) * 1000 + seed)


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_result_does_not_depend_on_the_ranks(case):
    shared, alone = operator_for(*case), operator_for(*case, alone=True)
    same = KDTree(points_of(alone.mesh)).query(points_of(shared.mesh))[1]
    for transposed in (False, True):
        here, there = (
            times(each, rough_field(each.mesh, 0), transposed=transposed) for each in (shared, alone)
        )
        assert here == pytest.approx(there[same], rel=1e-13)
    summaries = [each.summary() for each in (shared, alone)]
    assert MPI.COMM_WORLD.allgather(summaries[0]) == MPI.COMM_WORLD.size * [summaries[0]]
    assert summaries[0] | {"bytes": 0} == summaries[1] | {"bytes": 0}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("case", CASES, ids=str)
def test_all_the_ways_to_multiply_agree(case):
    operator = operator_for(*case)
    comm, fields = operator.mesh.comm, [rough_field(operator.mesh, seed) for seed in range(7)]
    for transposed in (False, True):
        singly = [times(operator, field, transposed=transposed) for field in fields]
        product = operator.apply_transpose if transposed else operator.apply
        for count in (2, 3, 7):
            together = [np.full_like(field, np.nan) for field in fields[:count]]
            product(fields[:count], together)
            assert np.allclose(together, singly[:count], rtol=1e-14, atol=0)
        source, target = operator.matrix.createVecs()
        source.array[:] = fields[0]
        (operator.matrix.multTranspose if transposed else operator.matrix.mult)(source, target)
        assert target.array == pytest.approx(singly[0], rel=1e-13)
    assert operator.matrix.type.endswith("python" if operator.method == "two-level" else "aij")

    forward = comm.allreduce(fields[1] @ times(operator, fields[0]))
    assert comm.allreduce(fields[0] @ times(operator, fields[1], transposed=True)) == pytest.approx(
        forward, rel=1e-14
    )
    assert times(operator, 1e-200 * fields[0]) * 1e200 == pytest.approx(times(operator, fields[0]), rel=1e-14)
    assert not times(operator, 0 * fields[0]).any()


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize(("radius", "method"), [(0.7, "element"), (3, "corrected"), (20, "two-level")])
def test_a_rank_may_own_nothing(radius, method):
    results = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        mesh = firedrake.UnitSquareMesh(1, 1, quadrilateral=True, comm=comm)
        operator = KernelOperator(Cone(radius, (0.1, 0.2)), mesh, method)
        results.append(comm.allreduce(operator(1).dat.data_ro.sum()))
        assert operator.matrix.getSize() == (4, 4)
    assert results[0] == pytest.approx(results[1], rel=1e-14)


@pytest.mark.parallel(2)
def test_each_rank_holds_its_share():
    shared, alone = (operator_for(*CASES[1], alone=each).local_counts() for each in (False, True))
    assert shared["bytes"] < 0.65 * alone["bytes"]
    assert alone["halo"] == 0 < shared["halo"] < 0.5 * shared["rows"]


def test_it_takes_a_number_a_function_or_ufl():
    operator = operator_for(*CASES[0])
    space = VertexSpace.of(operator.mesh)
    x, expected = space.points[:, 0], times(operator, space.points[:, 0])
    assert operator(space.function(x)).dat.data_ro == pytest.approx(expected)
    assert operator(firedrake.SpatialCoordinate(operator.mesh)[0]).dat.data_ro == pytest.approx(expected)
    assert operator(2).dat.data_ro == pytest.approx(2 * as_scipy(operator).sum(axis=1))
    assert json.loads(json.dumps(operator.summary())) == {
        "kernel": "Cone(radius=0.09375, wind=(0.7, -0.3))",
        "method": "element",
        "radius_over_mesh_size": pytest.approx(3, rel=0.03),
        "entries": as_scipy(operator).nnz,
        "bytes": operator.local_counts()["bytes"],
    }


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("ratio", "method"), [(3, "element"), (3, "corrected"), (10, "two-level")])
@pytest.mark.parametrize("varying", [False, True])
def test_it_follows_its_wind_without_compiling(ratio, method, varying, monkeypatch):
    mesh, east, other = unit_mesh("graded"), firedrake.Constant(0.1), firedrake.Constant(0.1)
    north = VertexSpace.of(mesh).function(0.2) if varying else firedrake.Constant(0.2)
    operator = KernelOperator(Cone(ratio * H, (east, north)), mesh, method)
    product, field = operator, rough_field(mesh, 0)
    assert product.reads(east)
    assert not product.reads(other)
    assert not product.refresh()
    monkeypatch.setattr(native, "load_library", lambda *_: pytest.fail("compiled again"))
    for part, value in ((east, -0.4), (north, 0.5)):
        before, matrix = times(operator, field), operator.matrix
        part.assign(value)
        assert product.refresh()
        assert not product.refresh()
        assert operator.matrix is not matrix
        assert abs(times(operator, field) / before - 1).max() > 0.01
        assert times(operator, field) == pytest.approx(
            times(KernelOperator(operator.kernel, mesh, method), field)
        )
    east.assign(0.9)
    with pytest.raises(InputError, match=r"wind has the strength 1\.029"):
        operator(1)


@pytest.mark.parallel([1, 2])
def test_a_wind_above_one_is_refused_with_its_place():
    space = VertexSpace.of(unit_mesh("irregular"))
    wind = (space.function(1.1 * space.points.prod(axis=1)), 0)
    with pytest.raises(InputError, match=r"strength 1\.1 near \(1, 1\)"):
        KernelOperator(Cone(3 * H, wind), space.mesh)


def test_auto_names_the_resolution_that_a_narrow_kernel_needs():
    mesh = unit_mesh("irregular")
    with pytest.warns(SirfemWarning, match=r"resolution of 0\.025 or finer"):
        KernelOperator(Cone(0.05), mesh)
    # What counts is the Gaussian's spread, not its cut-off.
    with pytest.warns(SirfemWarning, match=r"resolution of 0\.0258 or finer"):
        KernelOperator(Gaussian(0.02, radius=0.2), mesh)


@pytest.mark.parametrize("case", [CASES[0], CASES[1], CASES[4], CASES[7], CASES[9]], ids=str)
def test_the_memory_is_known_beforehand(case):
    operator = operator_for(*case)
    estimate = Plan(operator.kernel, operator.mesh, operator.method).describe()["bytes"]
    assert 0.5 < estimate / operator.summary()["bytes"] < 2


@pytest.mark.parallel([1, 2])
def test_what_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda resident: 5_000_000)
    mesh, cone = unit_mesh("irregular"), Cone(20 * H)
    with pytest.raises(
        InputError, match=r"needs about 0\.01\d* GB of memory, and 0\.005 GB is free.*'two-level'"
    ):
        KernelOperator(cone, mesh, "element")
    assert KernelOperator(cone, mesh).method == "two-level"


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda mesh: KernelOperator(mesh, Cone(1)), "Expected a kernel"),
        (lambda mesh: KernelOperator(Cone, mesh), "Expected a kernel"),
        (lambda mesh: KernelOperator(Cone(1), "Hungary"), "Expected a Firedrake mesh"),
        (lambda mesh: KernelOperator(Cone(1), mesh, "twolevel"), "Did you mean 'two-level'"),
        (lambda mesh: KernelOperator(Cone(1, wind=0.5), mesh), "two components in a plane"),
        (lambda mesh: KernelOperator(Cone(1, unit_mesh("right").coordinates), mesh), "another mesh"),
        (lambda mesh: KernelOperator(Cone(0.1), mesh)(mesh.coordinates), "must be a scalar"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises(InputError, match=words):
        mistake(unit_mesh("irregular"))
