import numpy as np
import pytest
from helpers import LASER, assert_refused, call

from offline.plots.topology import _stages
from offline.topology.template import as_arrays, crossings, fold

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("name", "options", "start"),
    [
        ("a.png", ["--shift", 2, "--points", "mine.npy"], b"\x89PNG"),
        ("b.svg", ["--template"], b"<?xml"),
        ("c.pdf", ["--braid", "01", "--braid", "1101"], b"%PDF"),
    ],
)
def test_plot(tmp_path, noisy, name, options, start):
    np.save(tmp_path / "mine.npy", noisy[:20])
    done = call("plot", LASER, "-o", name, *options, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / name).read_bytes().startswith(start)


def test_plot_refuses_an_unknown_orbit(tmp_path):
    assert_refused(call("plot", LASER, "--braid", "001", "-o", tmp_path / "a.png"), "no orbit is named '001'")


def test_the_drawn_braid_has_the_templates_crossings():
    template = fold(1, (0, -2, -1))
    # The orbit 012 on the branch line: 012, 120, 201 go to places 1, 2, 0.
    total = 0
    for before, after, depth in _stages(template, np.arange(3), np.array([1.0, 2.0, 0.0])):
        swapped = (before[:, None] < before) & (after[:, None] > after)
        total += np.sign(depth - depth[:, None])[swapped].sum()
    word = np.array([0, 1, 2], np.uint8)
    assert total == crossings(word, word, True, *as_arrays(template))
