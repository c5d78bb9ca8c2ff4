"""A kernel comes from the cache only if nothing that it depends on has changed."""

import os
import shutil
import subprocess
import sys

from helpers import LASER, ROOT, assert_refused, run

from rtencoder.jit import cache as kernel_cache
from rtencoder.jit.cache import _stamp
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


def test_cached_kernels_run_without_loading_the_compiler():
    script = (
        "import sys, rtencoder; laser = rtencoder.load(sys.argv[1]); "
        "print(rtencoder.Encoder(laser).encode(laser.orbits.points).symbols.sum(), 'numba.np.linalg' in sys.modules)"
    )
    first, second = (subprocess.check_output([sys.executable, "-c", script, LASER], text=True) for _ in range(2))
    assert second.split() == [first.split()[0], "False"]


def test_the_servers_loop_depends_on_the_checks(monkeypatch):
    before, source = _stamp(compiled_loop.__name__), kernel_cache._source
    monkeypatch.setattr(
        kernel_cache, "_source", lambda name: (b"new", []) if name.endswith(".checks") else source(name)
    )
    assert _stamp.__wrapped__(compiled_loop.__name__) != before


def test_disabling_the_compiler_is_refused_in_a_line():
    done = run("serve", LASER, "--in", "none", env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert_refused(done, "NUMBA_DISABLE_JIT")
    assert done.stderr.count("\n") == 1
