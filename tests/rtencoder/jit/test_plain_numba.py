"""With a Numba whose internals differ, the kernels still compile, and give the same answers."""

import subprocess
import sys

import pytest
from helpers import LASER

PRELUDE = """import numba, numba.core.caching, numba.core.codegen
numba.njit(lambda: 0)()
"""
SMALL = """
from rtencoder.jit import compiled, lean
inner = lean(lambda x: x + 1)
outer = compiled(lambda x: 2 * inner(x))
print(outer(20))
"""
WHOLE = f"""
import rtencoder
partition = rtencoder.load({str(LASER)!r})
result = rtencoder.Encoder(partition).encode(partition.orbits.points[:5000])
print(hash(tuple(result.ahead.ravel().tolist())), result.symbols.sum(), result.flags.sum())
"""
RENAMED = "del numba.core.caching.Cache.load_overload, numba.core.caching._Cache.load_overload"
CHANGED = "numba.__version__ = '0.99.0'; numba.core.caching.Cache.__init__ = lambda self, function, more: None"


def python(*parts):
    done = subprocess.run([sys.executable, "-c", "\n".join(parts)], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout, done.stderr.count("plain Numba")


@pytest.mark.parametrize(("change", "notes"), [(RENAMED, 1), (CHANGED, 1), ("numba.__version__ = '0.99.0'", 0)])
def test_only_internals_that_differ_earn_the_note(change, notes):
    assert python(PRELUDE, change, SMALL) == ("42\n", notes)


def test_the_encoder_gives_the_same_without_them():
    assert python(PRELUDE, CHANGED, WHOLE) == (python(WHOLE)[0], 1)
