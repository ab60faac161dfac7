import firedrake
import numpy as np
import pytest
from PIL import Image

from sirfem import InputError
from sirfem.output.scales import Scale


def texts(figure):
    return {text.get_text() for text in figure.findobj(lambda artist: hasattr(artist, "get_text"))}


def test_a_map_has_its_time_scale_and_units_and_shows_the_wave_where_it_is(mapped):
    figure = mapped.plot_maps(times=[28, 56], start_date="2020-03-01")
    assert {"29 Mar 2020", "26 Apr 2020", "10 km", "I (ill), people per km²", "Szeged"} <= texts(figure)
    for axes, x in zip(figure.axes, [-14, 14], strict=False):
        image = axes.images[0]
        brightness = np.asarray(image.get_array())[..., :3].sum(axis=2, dtype=float)
        darkest = brightness[len(brightness) // 2].argmin() / brightness.shape[1]
        assert np.interp(darkest, [0, 1], image.get_extent()[:2]) == pytest.approx(x, abs=1.5)


def test_the_maps_of_a_narrow_land_are_evenly_spaced(wave):
    figure = wave(firedrake.RectangleMesh(4, 8, 10, 30)).plot_maps()
    figure.draw_without_rendering()
    gaps = np.diff([axes.get_position().x0 for axes in figure.axes[:6]])
    assert gaps == pytest.approx(gaps[-1], rel=0.02)


def test_colours_follow_the_legend():
    values = np.array([np.nan, -1, 0, 1, 100, 10_000, 1e9])
    assert Scale("", 1, 10_000, logarithmic=True).levels(values).tolist() == [0, 1, 1, 1, 128, 255, 255]


def test_names_are_drawn_as_they_are(wave, small, tmp_path):
    names = ("_hidden", r"$\oops$", "病")
    assert set(names) <= texts(wave(small.mesh, names).plot_curves(tmp_path / "a.svg"))


def test_an_animation_has_a_frame_for_each_snapshot(wave, small, tmp_path):
    plane = wave(firedrake.RectangleMesh(8, 4, 20, 10, quadrilateral=True), times=[21, 42, 63])
    for name, result in {"line.gif": small, "plane.gif": plane}.items():
        with Image.open(result.animate(tmp_path / name)) as animation:
            assert animation.n_frames == 3


@pytest.mark.parallel(2)
def test_rank_0_draws_and_its_errors_reach_every_rank(mapped):
    assert (mapped.plot_maps(times=7, per_capita=True) is None) == (mapped.mesh.comm.rank > 0)
    with pytest.raises(InputError, match="No fields were kept"):
        mapped.plot_maps(times=[7, 8])
