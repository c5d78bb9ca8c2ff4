"""Programs written against a release keep working. The files in tests/data were made by commit 7a7756f."""

import json

import interface
import msgpack
import numpy as np
import pytest
import zmq
from helpers import LASER, run, wire

import rtencoder
from rtencoder.client.client import Reply
from rtencoder.server.launch import local_server

DATA = LASER.parent
RELEASED = json.loads((DATA / "interface-7a7756f.json").read_text(encoding="utf-8"))
TALKS = msgpack.unpackb((DATA / "wire-v1.msgpack").read_bytes())
FREE = {"message", "version", "uptime", "service_us"}  # keys whose values may change, though not their types


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_a_public_call_takes_its_old_arguments(name):
    old, new = RELEASED["calls"][name], interface.public_calls()[name]
    by_name = {argument: (place, kind, default) for place, (argument, kind, default) in enumerate(new)}
    for old_place, (argument, old_kind, old_default) in enumerate(old):
        place, kind, default = by_name.pop(argument)
        assert kind == old_kind
        assert place == old_place or kind == "KEYWORD_ONLY"
        assert old_default in (None, default)
    assert [argument for argument, (_, _, default) in by_name.items() if default is None] == []


def test_public_values_have_their_old_attributes(encoder):
    assert issubclass(rtencoder.RtencoderError, ValueError)
    assert interface.attributes(rtencoder.Partition) >= set(interface.PARTITION)
    assert issubclass(Reply, rtencoder.Result)
    assert interface.attributes(Reply) >= {
        *("symbols", "flags", "ahead", "stream", "seq", "lost", "repeated"),
        *("restart", "end", "tag", "index", "lost_samples"),
    }
    assert (encoder.horizon, encoder.partition.horizon) == (4, 4)


def test_the_commands_take_their_old_options():
    commands = interface.commands()
    assert set(commands) >= set(RELEASED["commands"])
    options = {f"{name} {spelling}": how for name in RELEASED["commands"] for spelling, how in commands[name].items()}
    for name, old in RELEASED["options"].items():
        new = options.pop(name)
        assert [new[key] for key in ("default", "flag")] == [old[key] for key in ("default", "flag")], name
        assert new["required"] <= old["required"], name
        assert new["multiple"] >= old["multiple"], name
        assert set(new["choices"]) >= set(old["choices"]), name
    assert [name for name, how in options.items() if how["required"]] == []


def assert_holds(new, old, key=""):
    """`new` says all that `old` said. Maps may have gained keys."""
    assert type(new) is type(old), key
    if isinstance(old, dict) and key not in FREE:
        for inner in old:
            assert_holds(new[inner], old[inner], inner)
    else:
        assert new == old or key in FREE, key


@pytest.mark.parametrize("partition", TALKS)
def test_old_frames_get_their_old_answers(partition):
    with local_server(DATA / partition) as (_, ends), wire(zmq.REQ, ends["control"]) as control:
        for frame, answer in TALKS[partition]:
            assert_holds(control.ask(frame), msgpack.unpackb(answer))


def test_an_old_messages_points_still_decode(server, tmp_path):
    _, ends = server
    with rtencoder.Client(ends["in"]) as client:
        client.send(np.load(DATA / "message-v1.npy"), end=True)
    done = run("receive", LASER, "--from", ends["out"], "-o", tmp_path / "text")
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "text").read_bytes() == b"Sent as points, in the first message format."
