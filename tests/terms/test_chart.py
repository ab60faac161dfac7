from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sirfem import InputError, Model, models
from sirfem.terms.chart import Arrow, arrows_and_notes, places


def test_seircv_has_an_arrow_or_a_note_for_each_flow_that_is_not_zero():
    rates = "births mortality contact reservoir_contact incubation recovery shedding decay vaccination"
    model = models.seircv(**dict.fromkeys(rates.split(), 0.5))
    arrows, notes = arrows_and_notes(model.declared)
    assert set(arrows) == {
        Arrow(None, "S", "birth"),
        Arrow("S", "E", "infection"),
        Arrow("E", "I", "onset"),
        Arrow("I", "R", "recovery"),
        Arrow("S", "C", "vaccination"),
        Arrow("I", "V", "shedding", carries=False),
        Arrow("V", None, "decay"),
    }
    assert notes == ["natural death: S, E, I, R, C"]
    top = [name for name, (_, y) in places(model.names, arrows).items() if y == 0]
    assert top == ["S", "E", "I", "R"]


@given(st.lists(st.permutations("ABCDEF").map(lambda names: Arrow(*names[:2], "flow")), max_size=12))
def test_boxes_never_overlap(arrows):
    at = places(tuple("ABCDEF"), arrows)
    assert min(np.linalg.norm(a - b) for a, b in combinations(at.values(), 2)) > 1.3


@pytest.mark.parallel([1, 2])
def test_a_chart_is_saved_once_with_names_as_text(shared_path):
    model = Model(None, ["$a^$", "b"])
    model.flow("$a^$", "b", 1, label=r"$\x$")
    figure = model.draw(shared_path / "chart.png")
    assert {"$a^$", "b", r"$\x$"} <= {text.get_text() for text in figure.axes[0].texts}
    assert (shared_path / "chart.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="exists already"):
        model.draw(shared_path / "chart.png")
    with pytest.raises(InputError, match="End its name in"):
        model.draw(shared_path / "chart.dot")
