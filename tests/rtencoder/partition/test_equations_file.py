"""The equations in a file are data, whatever the file holds."""

import copy
import math
from dataclasses import replace

import higher
import msgpack
import numpy as np
import pytest
from helpers import LASER

import rtencoder
from rtencoder import RtencoderError
from rtencoder.equations.operations import OPERATIONS
from rtencoder.equations.traced_system import traced
from rtencoder.frontend.observation.equations import bare_model
from rtencoder.partition.equations_file import MOST_OPERATIONS
from rtencoder.partition.file import dumps, loads, seal
from rtencoder.systems.catalogue import flow_of, open_flow
from rtencoder.systems.presets import PRESETS

pytestmark = pytest.mark.quick

TABLE = np.linspace(0, 1, 9)
WITH_A_TABLE = replace(PRESETS["laser"][0], signals={"diode": lambda i, d: np.interp(i, TABLE, TABLE**2)})


def carrying(system):
    return replace(rtencoder.load(LASER), equations=traced(system))


def content(data):
    return {key: value for key, value in msgpack.unpackb(data).items() if key != "checksum"}


def test_a_version_5_file_opens_whole_and_means_the_same():
    """The fixture, and the samples beside it, stand for every version 5 file in users' hands. Never rebuild them."""
    partition = rtencoder.load(higher.FITTED)
    assert dumps(partition) == higher.FITTED.read_bytes()
    assert (content(dumps(partition))["version"], partition.warnings, partition.origin.kind) == (5, [], "user")
    flow, state = flow_of(partition), (1.0, -2.0, 0.5, 3.0)
    assert flow.field(*state, **flow.parameters) == pytest.approx(higher.lagged_rossler(*state, **flow.parameters))
    seen = rtencoder.Encoder(partition).encode_samples(np.load(higher.FITTED.with_suffix(".npy")))
    assert "".join(map(str, seen.symbols)) == "10101011101111011110001111011110011110111"
    assert not seen.flags.any()


@pytest.mark.parametrize("system", [WITH_A_TABLE, *(PRESETS[name][0] for name in ("pendulum", "duffing", "ikeda"))])
def test_equations_come_back_as_they_were(system):
    partition = carrying(system)
    back = loads(dumps(partition))
    assert dumps(back) == dumps(partition)
    start = np.array([system.start])
    np.testing.assert_array_equal(open_flow(back.equations).run(start, 5), open_flow(system).run(start, 5))


def test_no_text_of_the_file_reaches_the_compiler(monkeypatch):
    values = content(dumps(carrying(WITH_A_TABLE)))
    field, texts = values["equations"]["field"], []
    field["inputs"][1], field["nodes"] = "from_the_file", [["constant", 0.4321], *field["nodes"][1:]]
    values["equations"]["signals"] = {'from_the_file"\n': values["equations"]["signals"]["diode"]}
    parse = rtencoder.equations.machine_code.llvm.parse_assembly
    monkeypatch.setattr("llvmlite.binding.parse_assembly", lambda text: texts.append(text) or parse(text))
    bare_model(open_flow(loads(seal(values)).equations), 0.1, 1)
    assert any("fmul" in text for text in texts)
    assert not any("from_the_file" in text for text in texts)


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("nodes", [["system", 0]], "'system' is no operation"),
        ("nodes", [["external", 0]], "'external' is no operation"),
        ("nodes", [["sin", 7]], "must come before"),
        ("nodes", [["add", 0]], "takes 2 whole numbers"),
        ("nodes", [["table", 0, 0]], "no such table"),
        ("nodes", [["sin", 0]] * (MOST_OPERATIONS + 1), f"too large.*limit is {MOST_OPERATIONS}"),
        ("outputs", [0, 99], "must number inputs or nodes"),
        ("inputs", ["t", "x", "os.system()", "A", "m", "gamma", "T"], "different names"),
        ("defaults", [1.0], "must have 3 variables"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_is_named(key, value, cause):
    values = content(dumps(carrying(WITH_A_TABLE)))
    values["equations"]["field"][key] = value
    with pytest.raises(RtencoderError, match=f"equations.*{cause}"):
        loads(seal(values))


def test_equations_beyond_the_limit_stay_out_of_the_file():
    system = rtencoder.Map(step=lambda x, y: (sum(math.sin(k * x) for k in range(1500)), y), start=(0, 0))
    assert loads(dumps(carrying(system))).equations is None


def places(value):
    for key in range(len(value)) if isinstance(value, list) else value if isinstance(value, dict) else ():
        yield value, key
        yield from places(value[key])


@pytest.mark.parametrize("seed", range(2))
def test_fuzzed_equations_are_refused_or_run(seed):
    rng, outcomes = np.random.default_rng(seed), {"refused": 0, "compiled": 0}
    whole = content(dumps(carrying(WITH_A_TABLE)) if seed else higher.FITTED.read_bytes())
    numbers = [0, 1, 2, 5, 9, -1, 2**62, 0.0, -1.0, 1e308, math.nan, math.inf]
    others = [
        *numbers,
        *OPERATIONS,
        "table",
        "table_slope",
        "constant",
        "map",
        "driven",
        None,
        True,
        [],
        {},
        b"\0" * 32,
        "é",
    ]
    for _ in range(300):
        equations = copy.deepcopy(whole["equations"])
        for _ in range(rng.integers(1, 3)):
            holder, key = (found := list(places(equations)))[rng.integers(len(found))]
            if rng.random() < 0.15:
                del holder[key]
            else:
                alike = [one for one in others if type(one) is type(holder[key])] if rng.random() < 0.6 else []
                holder[key] = copy.copy((alike or others)[rng.integers(len(alike or others))])
        try:
            partition = loads(seal(whole | {"equations": equations}))
            if outcomes["compiled"] < 25:
                outcomes["compiled"] += 1
                flow = open_flow(partition.equations)
                bare_model(flow, 0.1, 1)
                flow.step(partition.orbits.states[:9])
        except RtencoderError:
            outcomes["refused"] += 1
    assert outcomes["refused"] > 100
    assert outcomes["compiled"] == 25
