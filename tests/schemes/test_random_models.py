"""Whatever the model, mesh and state, a scheme within its bound keeps every property."""

import warnings
from functools import cache

import firedrake
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sample_meshes import irregular_rectangle

import sirfem
from sirfem.base.space import VertexSpace
from sirfem.schemes import named

GUARANTEED = [
    "euler",
    "ssprk22",
    "ssprk33",
    "ssprk104",
    "sspms42",
    "ebdf2",
    "imex-euler",
    "mpe",
    "mprk22",
    "mprk43",
]
SPLIT = ["sequential-12", "sequential-21", "strang"]
rates = st.integers(1, 500).map(lambda hundredths: hundredths / 100)


@cache
def domain(kind):
    """A mesh, and a kernel on it."""
    mesh = {
        "line": lambda: firedrake.UnitIntervalMesh(9),
        "quadrilaterals": lambda: firedrake.UnitSquareMesh(4, 5, quadrilateral=True),
        "triangles": lambda: irregular_rectangle(0.22, seed=3),
    }[kind]()
    wind = (0.6, -0.5)[: VertexSpace.of(mesh).dimension]
    return mesh, sirfem.KernelOperator(sirfem.kernels.Cone(0.4, wind=wind), mesh, method="element")


@st.composite
def cases(draw):
    mesh, kernel = domain(draw(st.sampled_from(["line", "quadrilaterals", "triangles"])))
    space = VertexSpace.of(mesh)
    model = sirfem.Model(mesh, list("ABCD")[: draw(st.integers(2, 4))])
    some = st.sampled_from(model.compartments)
    everyone = sum(model.compartments)
    explicit = 0.0  # no exit rate can pass this, since each share below is at most 1
    for _ in range(draw(st.integers(1, 4))):
        source, catalyst, rate = draw(some), draw(some), draw(rates)
        target = draw(st.sampled_from([None, *(each for each in model.compartments if each is not source)]))
        share = draw(st.sampled_from(["local", "kernel", "none"] if model.labels else ["local", "kernel"]))
        if share == "none":
            model.flow(source, target, rate)
        else:
            pair = [
                model.convolve(kernel, each) if share == "kernel" else each for each in (catalyst, everyone)
            ]
            model.flow(source, target, rate * sirfem.quotient(*pair), label="infection")
        explicit += rate * (1 + 1e-9)
    if draw(st.booleans()):
        model.source(draw(some), draw(rates))
    random = np.random.default_rng(draw(st.integers(0, 100)))

    def rough_field():
        wave = np.sin(space.points @ random.uniform(5, 50, space.dimension) + random.uniform(0, 6))
        return space.function(np.where(wave > 0, 10.0 ** (4 * wave - 2), 0.0))

    census = rough_field() if draw(st.booleans()) else None
    if draw(st.booleans()):
        model.diffusion(draw(some), draw(rates) / 100, census=census)
    if draw(st.booleans()):
        model.migration(draw(some), kernel, draw(rates), census=census)
    if draw(st.booleans()):
        model.zero_on_boundary()
    return model, {name: rough_field() for name in model.names}, explicit


@pytest.mark.parallel([1, 2])
@pytest.mark.filterwarnings("ignore:The model has the flow")
@pytest.mark.filterwarnings("ignore:The rate of infection has the factor")  # a source may be its own catalyst
@settings(max_examples=10)
@given(cases(), st.sampled_from([1.0, 0.9, 0.3]))
def test_every_scheme_within_its_bound_keeps_every_property(case, fraction):
    model, initial, explicit = case
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sirfem.SirfemWarning)  # the shaken mesh has obtuse cells
        sirfem.solve(model, initial, 0)
    space = VertexSpace.of(model.mesh)
    for move in model.declared.movements:
        alone = model.compiled.equations(0.0).part([move])
        explicit += alone.exit_rate(0.0, alone.new_state())
    for scheme in GUARANTEED + SPLIT:
        dt = fraction * min(named(scheme).ssp_coefficient, 15) / explicit
        result = sirfem.solve(model, initial, 6 * dt, scheme, dt, snapshots=())
        assert result.report.minimum >= 0
        # The balance once more, from the fields and the tables alone.
        signs = {term.label: set() for term in model.declared.terms}
        for tally in model.compiled.form.layout.tallies:
            signs[tally.label].add(tally.sign)
        if all(len(each) <= 1 for each in signs.values()):
            crossed = sum(sum(signs[label]) * flow for label, flow in result.cumulative.iloc[-1].items())
            now = sum(space.total(density.dat.data_ro) for density in result.state.values())
            assert now == pytest.approx(result.totals.iloc[0].sum() + crossed, rel=1e-11, abs=1e-11)
