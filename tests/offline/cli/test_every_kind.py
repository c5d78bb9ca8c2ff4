"""Each command that reads a partition, on each kind and each released version: it works, or says why not."""

import numpy as np
import pytest
from click.testing import CliRunner
from helpers import CHUA, DRIVEN, FITTED, LASER

import rtencoder
from rtencoder import RtencoderError
from rtencoder.cli import cli

# Each line, and the kinds that must refuse it.
UNRUN = {"recording-v1", "recording", "driven-v3"}
SAMPLED = {*UNRUN, "fitted-v4"}
LINES = {
    "inspect": set(),
    "inspect --json": set(),
    "export -o p.h --horizon 1 --prefix mine": set(),
    "plot -o p.png": set(),
    "plot -o p.svg --shift 1 --points rows.npy": set(),
    "plot -o p.pdf --return-map --points rows.npy": set(),
    "plot -o p.png --template": {"map", "folds-v2"},
    "plot -o p.png --braid 01": {"map", "folds-v2"},
    "transmit --replay rows.npy -o again.npy": set(),
    "encode rows.npy -o s.csv": set(),
    "encode rows.npy -o s.npz": set(),
    "transmit --count 50 --noise 0.01 -o run.npy": UNRUN,
    "transmit --count 50 --waveform 16 -o run.wav": {*UNRUN, "map"},
    "verify --recording rows.npy --report p.html": {"braid-v1", "map", "folds-v2"},
    "verify --report p.html --json": set(),
}


@pytest.fixture(scope="module")
def henon(built):
    return built("henon")


@pytest.mark.parametrize("kind", ["braid-v1", "folds-v2", "map", "fitted-v4", *sorted(UNRUN)])
def test_every_command(kind, request, trace, tmp_path, monkeypatch, short_verify):
    monkeypatch.chdir(tmp_path)
    released = {"braid-v1": LASER, "folds-v2": CHUA, "driven-v3": DRIVEN, "fitted-v4": FITTED}
    released["recording-v1"] = LASER.with_name("recording-v1.msgpack")
    path = released.get(kind) or request.getfixturevalue({"map": "henon", "recording": "scope"}[kind])
    samples = np.load(path.with_suffix(".npy")) if path.with_suffix(".npy").exists() else trace
    np.save("rows.npy", samples if kind in SAMPLED else rtencoder.load(path).orbits.points[:500])
    refused = {}
    for line in LINES:
        command, *options = line.split()
        outcome = CliRunner().invoke(cli, [command, str(path), *options])
        if outcome.exception and not isinstance(outcome.exception, RtencoderError | SystemExit):
            raise outcome.exception
        if outcome.exception and " failed: " not in str(outcome.exception):  # a verdict is no refusal
            refused[line] = str(outcome.exception)
    assert set(refused) == {line for line, kinds in LINES.items() if kind in kinds}, refused
    assert (tmp_path / "p.html").read_text().endswith("</html>\n")
