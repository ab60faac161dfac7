"""The compiled code is written for the processor's vectors, and must not depend on their width."""

import platform

import firedrake
import pytest

import sirfem
from sirfem.base import native
from sirfem.base.lanes import lanes
from sirfem.kernels import Cone, KernelOperator


def final_state():
    mesh = firedrake.UnitSquareMesh(24, 24)
    x, y = firedrake.SpatialCoordinate(mesh)
    contact = KernelOperator(Cone(0.4, wind=(0.5, 0.2)), mesh, "two-level")
    model = sirfem.models.nonlocal_sir(mesh, contact, 3, 1)
    model.migration("S", KernelOperator(Cone(0.15, wind=(0, 0.4)), mesh, "corrected"), 1)
    model.diffusion("I", 0.001)
    state = sirfem.solve(model, {"S": 1 + y, "I": x * x}, 0.5, "euler", 0.05).state
    return [density.dat.data_ro for density in state.values()]


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the flags are those of x86")
@pytest.mark.parametrize(("flag", "most"), [("-mno-avx512f", 4), ("-mno-avx", 2)])
def test_narrower_vectors_give_the_same_run(monkeypatch, request, flag, most):
    expected = final_state()
    monkeypatch.setattr(native, "_FLAGS", (*native._FLAGS, flag))
    monkeypatch.setattr(native, "_libraries", {})
    lanes.cache_clear()
    request.addfinalizer(lanes.cache_clear)
    assert lanes() <= most
    for found, wanted in zip(final_state(), expected, strict=True):
        assert found == pytest.approx(wanted, rel=1e-6)
