"""Nothing of a run lives on the model, the mesh or an operator."""

import firedrake
import numpy as np
import psutil
import pytest
import ufl
from mpi4py import MPI

import sirfem
from sirfem import InputError, analysis
from sirfem.base import native
from sirfem.kernels import Cone, Custom

on_both = pytest.mark.parallel([1, 2])


def field(mesh, value, vector=False):
    space = (firedrake.VectorFunctionSpace if vector else firedrake.FunctionSpace)(mesh, "CG", 1)
    return firedrake.Function(space).assign(value)


def start(mesh):
    return {"S": 1, "I": 0.1 * ufl.SpatialCoordinate(mesh)[0] ** 2}


def spreading(mesh, rate, wind, diffusivity):
    kernel = sirfem.KernelOperator(Cone(0.4, wind=wind), mesh, "element")
    model = sirfem.models.nonlocal_sir(mesh, kernel, rate, 1.0, frequency_dependent=True)
    model.diffusion("I", diffusivity)
    return model


@on_both
@pytest.mark.parametrize(("scheme", "dt"), [("auto", None), ("sspms42", 0.1), ("imex2", 0.1)])
def test_a_forecast_in_a_callback_leaves_the_run_as_it_was(scheme, dt):
    mesh, rate = firedrake.UnitIntervalMesh(12), firedrake.Constant(3.0)
    contact = sirfem.switch(rate, 1.0, at=0.45)
    model = spreading(mesh, contact, 0.5 * ufl.sin(sirfem.time), 0.001)

    def forecast(step):
        rate.assign(5.0)
        sirfem.solve(model, {"S": 7, "I": step.state["I"]}, step.time + 0.5, scheme, dt, start=step.time)
        analysis.r0(model, {"S": 2}, time=9)
        rate.assign(3.0)

    plain, steered = (
        sirfem.solve(model, start(mesh), 0.8, scheme, dt, callback=each) for each in (None, forecast)
    )
    assert steered.totals.to_numpy() == pytest.approx(plain.totals.to_numpy(), rel=1e-13)


@on_both
@pytest.mark.parametrize("way", ["kept array", "dat.copy"])
def test_values_count_however_they_were_written(way):
    mesh = firedrake.UnitSquareMesh(6, 6)
    fields = [field(mesh, 2.0), field(mesh, 0.1, vector=True), field(mesh, 0.01)]
    later = [field(mesh, 3.0), field(mesh, -0.5, vector=True), field(mesh, 0.03)]
    kept = [each.dat.data for each in fields]
    model, expected = (spreading(mesh, ufl.sqrt(rate), wind, d) for rate, wind, d in (fields, later))
    sirfem.solve(model, start(mesh), 0.1, dt=0.1)
    for old, array, new in zip(fields, kept, later, strict=True):
        array.__setitem__(..., new.dat.data_ro) if way == "kept array" else new.dat.copy(old.dat)
    found, truth = (sirfem.solve(each, start(mesh), 0.5, dt=0.1).state["I"] for each in (model, expected))
    assert found.dat.data_ro == pytest.approx(truth.dat.data_ro, rel=1e-12)


@on_both
def test_a_mesh_that_has_moved_is_measured_again():
    mesh, twin = firedrake.UnitIntervalMesh(12), firedrake.IntervalMesh(12, 2.0)
    old = spreading(mesh, 3.0, 0.3, 0.01)
    system, before = sirfem.discretise(old), sirfem.solve(old, start(mesh), 0.1, dt=0.1)
    mesh.coordinates.dat.data[:] *= 2
    truth = sirfem.solve(spreading(twin, 3.0, 0.3, 0.01), start(twin), 0.5, dt=0.1).totals.to_numpy()
    for model in (spreading(mesh, 3.0, 0.3, 0.01), old):
        assert sirfem.solve(model, start(mesh), 0.5, dt=0.1).totals.to_numpy() == pytest.approx(
            truth, rel=1e-9
        )
    assert before.totals["S"].iloc[0] == pytest.approx(1)
    with pytest.raises(InputError, match="coordinates have moved"):
        system.pack({})


@on_both
def test_unlike_processors_do_not_share_compiled_code(monkeypatch):
    sources, load = [], native.load_library
    monkeypatch.setattr(native, "load_library", lambda *given: (sources.append(given[0]), load(*given))[1])
    for name in ("one", f"rank {MPI.COMM_WORLD.rank}"):
        monkeypatch.setattr(native, "processor", lambda name=name: name)
        monkeypatch.setattr(native, "_libraries", {})
        assert native.Library("int two(void) { return 2; }", MPI.COMM_WORLD).call("two", returns=int) == 2
    assert sources[0] != sources[1]


@pytest.mark.parametrize("scheme", ["sspms42", "ebdf2"])
def test_a_multistep_scheme_keeps_its_order_when_a_callback_changes_a_rate(scheme):
    rate, model, errors = firedrake.Constant(1.0), sirfem.Model(None, "A B"), []
    model.flow("A", "B", rate)
    for dt in (0.01, 0.005):
        rate.assign(1.0)
        result = sirfem.solve(
            model, {"A": 1}, 1, scheme, dt, callback=lambda s: rate.assign(1 + 2 * (s.time > 0.499))
        )
        errors.append(abs(result.totals["A"].iloc[-1] - np.exp(-2)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.2)


def test_a_checkpoint_knows_a_later_value_of_a_custom_kernel(tmp_path):
    mesh = firedrake.UnitIntervalMesh(8)

    def run(later, end):
        kernel = Custom(lambda x, y: sirfem.switch(1, later, at=5), 0.4)
        model = sirfem.models.nonlocal_sir(mesh, kernel, 1.0, 1.0)
        return sirfem.solve(model, start(mesh), end, dt=0.5, checkpoint=tmp_path, resume=True)

    run(2, 1)
    assert run(2, 2).report.steps == 4
    with pytest.raises(InputError, match="is of another run"):
        run(0, 3)


@pytest.mark.parametrize("vertices", [1, 10_000])
def test_results_that_are_kept_hold_no_file_each(vertices):
    model = sirfem.Model(firedrake.UnitIntervalMesh(vertices - 1) if vertices > 1 else None, "A B")
    model.flow("A", "B", 1.0)
    before = psutil.Process().num_fds()
    results = [sirfem.solve(model, {"A": k}, 1, "euler", 0.5, snapshots=[0.5]) for k in range(40)]
    assert psutil.Process().num_fds() < before + 5
    assert [each.snapshots.field(1, "A")[-1] for each in results] == [k / 2 for k in range(40)]


@on_both
def test_a_well_mixed_run_is_checkpointed_on_every_rank(shared_path):
    model = sirfem.Model(None, "A B")
    model.flow("A", "B", 1.0)
    if MPI.COMM_WORLD.rank == 0:
        sirfem.solve(model, {"A": 1}, 0.5, "euler", 0.5, checkpoint=shared_path)
    for end in (1, 2):
        MPI.COMM_WORLD.barrier()
        steps = []
        result = sirfem.solve(
            model, {"A": 1}, end, "euler", 0.5, checkpoint=shared_path, resume=True, callback=steps.append
        )
    assert (len(steps), result.totals["A"].tolist()) == (2, [1, 0.5, 0.25, 0.125, 0.0625])
    with pytest.raises(InputError, match="holds a checkpoint already"):
        sirfem.solve(model, {"A": 1}, 1, checkpoint=shared_path)


@on_both
def test_a_marker_of_interior_facets_is_no_boundary():
    square = firedrake.UnitSquareMesh(4, 4)
    middle = ufl.conditional(abs(ufl.SpatialCoordinate(square)[0] - 0.5) < 0.01, 1, 0)
    marks = firedrake.Function(firedrake.FunctionSpace(square, "HDiv Trace", 0)).interpolate(middle)
    model = sirfem.Model(firedrake.RelabeledMesh(square, [marks], [9]), "A")
    with pytest.raises(InputError, match=r"no boundary 9. Its markers are \[1, 2, 3, 4\]"):
        model.inflow("A", 1.0, boundary=9)


@on_both
def test_imex_factorises_diffusions_of_different_patterns():
    mesh = firedrake.UnitSquareMesh(8, 8)
    west = ufl.conditional(ufl.SpatialCoordinate(mesh)[0] < 0.45, 0.05, 0)
    model = sirfem.models.dssir(mesh, 3.0, 1.0, {"S": 0.05, "I": west, "R": 0.05})
    found = sirfem.solve(model, start(mesh), 1, "imex-euler", tolerance=0.1).totals.iloc[-1]
    assert found.to_numpy() == pytest.approx(sirfem.solve(model, start(mesh), 1).totals.iloc[-1], rel=0.03)
