"""A kernel comes from the cache only if nothing that it depends on has changed."""

import math
import os
import shutil
import subprocess
import sys
import types

import numpy as np
import pytest
from helpers import LASER, ROOT, assert_refused, run

from rtencoder.jit import cache as kernel_cache
from rtencoder.jit.cache import _stamp
from rtencoder.jit.editions import edition_of
from rtencoder.server import compiled_loop

CALLER = """from rtencoder.jit import compiled
from rtencoder.kernels.middle import middle

@compiled
def outer():
    return middle()
"""
MIDDLE = """from rtencoder.jit import compiled
from rtencoder.kernels import inner

@compiled
def middle():
    return inner.ANSWER
"""


def test_an_upgrade_or_damage_means_compiling_again(tmp_path):
    kernels = (
        shutil.copytree(ROOT / "rtencoder", tmp_path / "rtencoder", ignore=shutil.ignore_patterns("__py*")) / "kernels"
    )
    (kernels / "caller.py").write_text(CALLER)
    (kernels / "middle.py").write_text(MIDDLE)

    def answer(value):
        (kernels / "inner.py").write_text(f"ANSWER = {value}\n")
        script = "from rtencoder.kernels.caller import outer; print(outer(), len(outer.stats.cache_hits))"
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output(
            [sys.executable, "-Bc", script], cwd=tmp_path, env=environment, text=True
        ).strip()

    assert [answer(1), answer(1), answer(2)] == ["1 0", "1 1", "2 0"]
    (entry,) = (tmp_path / "cache").rglob("*.nbc")
    entry.write_bytes(entry.read_bytes()[:1000])
    assert [answer(2), answer(2)] == ["2 0", "2 1"]


def test_the_servers_loop_depends_on_the_checks(monkeypatch):
    before, source = _stamp(compiled_loop.__name__), kernel_cache._source
    monkeypatch.setattr(
        kernel_cache, "_source", lambda name: (b"new", []) if name.endswith(".checks") else source(name)
    )
    assert _stamp.__wrapped__(compiled_loop.__name__) != before


def field_with(**values):
    names = {"math": math, "np": np, "GAIN": 2.0, "TABLE": np.zeros(3), "mine": types.ModuleType("mine"), **values}
    vars(names["mine"]).setdefault("OFFSET", values.get("offset", 0))
    exec("def helper(x): return GAIN * np.sin(x) + TABLE[1] + mine.OFFSET\ndef field(x): return helper(math.pi)", names)
    return names["field"]


@pytest.mark.parametrize("change", [{"GAIN": 2.5}, {"GAIN": 2}, {"TABLE": np.ones(3)}, {"offset": 1}])
def test_a_users_function_is_known_by_all_that_it_reads(change):
    assert edition_of(field_with()) == edition_of(field_with()) != edition_of(field_with(**change))
    assert edition_of(field_with(GAIN=object())) is None


@pytest.mark.parametrize("example", ["jerk.py", "brusselator.py"])
def test_a_users_system_comes_from_the_cache_until_it_changes(tmp_path, example):
    def step(gain):
        text = (ROOT / "examples" / example).read_text().replace("    return ", "    return GAIN * helper() + ", 1)
        (tmp_path / "mine.py").write_text(f"import math\nGAIN = {gain}\ndef helper(): return math.exp(-9.0)\n{text}")
        script = "from rtencoder.systems.catalogue import open_flow as o; f = o('mine.py'); print(f.step(f.start())[0])"
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_DEBUG_CACHE": "1"}
        said = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True).split()
        return "saved" in said, float(said[-1])

    first, again, changed = step(2), step(2), step(3)
    assert (first[0], again[0], changed[0]) == (True, False, True)
    assert first[1] == again[1] != changed[1]


def test_disabling_the_compiler_is_refused_in_a_line():
    done = run("serve", LASER, "--in", "none", env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert_refused(done, "NUMBA_DISABLE_JIT")
    assert done.stderr.count("\n") == 1
