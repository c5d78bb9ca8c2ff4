from helpers import LASER, run

from rtencoder.cli.monitor_view import View
from rtencoder.client.client import Client
from rtencoder.server.launch import child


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
