import numpy as np
import pytest
from helpers import LASER, assert_refused, run

from offline.plots.topology import _stages
from offline.template import as_arrays, crossings, fold
from rtencoder.monitor.view import View
from rtencoder.stream.client import Client
from rtencoder.stream.launch import child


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
    done = run("plot", LASER, "-o", name, *options, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / name).read_bytes().startswith(start)


def test_plot_refuses_an_unknown_orbit(tmp_path):
    assert_refused(run("plot", LASER, "--braid", "001", "-o", tmp_path / "a.png"), "no orbit is named '001'")


def test_the_drawn_braid_has_the_templates_crossings():
    template = fold(1, (0, -2, -1))
    # The orbit 012 on the branch line: 012, 120, 201 go to places 1, 2, 0.
    total = 0
    for before, after, depth in _stages(template, np.arange(3), np.array([1.0, 2.0, 0.0])):
        swapped = (before[:, None] < before) & (after[:, None] > after)
        total += np.sign(depth - depth[:, None])[swapped].sum()
    word = np.array([0, 1, 2], np.uint8)
    assert total == crossings(word, word, True, *as_arrays(template))


def test_the_monitor_prints_plain_lines_off_a_terminal(server):
    _, ends = server
    with child("transmit", LASER, "--to", ends["in"], "--rate", 1000), Client(source=ends["out"], timeout=60) as client:
        client.receive()
        lines = run("monitor", "--control", ends["control"], "--count", 3, "--interval", 0.2).stdout.splitlines()
    assert len(lines) == 3
    assert "\x1b" not in lines[-1]
    assert "prediction hits 100.00%" in lines[-1]
    assert set(lines[-1].rpartition("symbols ")[2]) == {"0", "1"}


def test_the_monitor_fits_80_by_24(server, points):
    from rich.console import Console

    with Client(control=server[1]["control"]) as client:
        view = View(client.info())
        client._request("recent")
        client.encode(points[:600])
        view.update(client.stats(), client._request("recent"))
    lines = Console(width=80).render_lines(view.screen(80, 24))
    assert 20 <= len(lines) <= 24
    assert sum("\u2800" < c <= "\u28ff" for line in lines for part in line for c in part.text) > 40
