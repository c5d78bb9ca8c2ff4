"""The paper, reproduced: `tools/reproduce`. Figures are printed, and files kept in build/paper."""

import json

import pytest
from helpers import LASER, ROOT, logistic_level
from paper import FORBIDDEN, TEMPLATES

import rtencoder
from offline.attractor.survey import survey
from offline.border.assembly import reader
from offline.verify.cylinders import diameters
from rtencoder.systems.catalogue import flow_of

FOLDER = ROOT / "build" / "paper"


@pytest.mark.parametrize(
    ("name", "resolution"),
    [("laser", 1e-4), ("laser", 1e-3), ("spiral-laser", 3e-3), ("duffing", 3e-3), ("rossler", 3e-3)],
)
def test_attractor(measured, name, resolution):
    FOLDER.mkdir(parents=True, exist_ok=True)
    path = FOLDER / f"{name}-{resolution:g}.msgpack"
    built = measured("build", name, "--resolution", resolution, "-o", path)
    print(f"\n{built.output}\n{built.seconds:.0f} s, {built.megabytes:.0f} MB")
    partition = rtencoder.load(path)
    assert (partition.template.matrix, partition.template.layers) == TEMPLATES[name]
    assert partition.resolution <= resolution

    mode = "--quick" if resolution == 1e-3 or name == "rossler" else "--thorough"
    verified = measured("verify", path, mode, "--json", "--report", path.with_suffix(".html"))
    path.with_suffix(".json").write_text(verified.output)
    tests = {test["name"]: test for test in json.loads(verified.output)["tests"]}
    print(*(f"{key}: {test['summary']}" for key, test in tests.items()), sep="\n")
    print(f"verify {mode}: {verified.seconds:.0f} s, {verified.megabytes:.0f} MB")
    if name in FORBIDDEN:
        longest = max(map(len, FORBIDDEN[name]))
        assert {word for word in tests["forbidden words"]["figures"]["forbidden"] if len(word) <= longest} == FORBIDDEN[
            name
        ]


def test_the_diameter_depends_on_the_metric():
    """The paper does not say how it weighs the two coordinates."""
    partition = rtencoder.load(LASER)
    runs = survey(flow_of(partition), 2048).runs
    symbols, unit = reader(partition)(runs).T.copy(), partition.frame.to_unit(runs).swapaxes(0, 1).copy()
    both, first = (diameters(unit * weights, symbols, 12, 0.25)[0] for weights in ([1, 1], [1, 0]))
    print(f"\nρ(12) = {both:.2f} with each coordinate scaled by its range, and {first:.2f} along ln I")
    assert first < 0.12 < both


@pytest.mark.parametrize("error", [1e-2, 1e-3, 1e-4])
def test_logistic_map(error):
    level = logistic_level(error, runs=40_000)
    print(f"\nborder off by {error:g}: cylinders level off at {level:.2e}")
    assert 1.5 * error < level < 2.5 * error
