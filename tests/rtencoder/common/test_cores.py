import subprocess
import sys
import time

import pytest

from rtencoder.common.cores import on_all_cores

pytestmark = pytest.mark.quick


def test_results_keep_their_order_when_calls_are_nested():
    def row(i):
        time.sleep(0.002 * (i % 3))
        return on_all_cores(lambda j: (i, j), range(i))

    assert on_all_cores(row, range(12)) == [[(i, j) for j in range(i)] for i in range(12)]


@pytest.mark.parametrize("bad", [0, 1, 2])
def test_an_error_in_any_thread_is_raised_and_spares_the_rest(bad):
    done = []

    def work(i):
        if i == bad:
            raise KeyError(i)
        time.sleep(0.01)
        done.append(i)

    with pytest.raises(KeyError):
        on_all_cores(work, range(5000))
    assert len(done) < 4000


def test_a_helper_is_waited_for_where_children_are_ignored(tmp_path):
    script = f"""import pathlib, signal, time
from rtencoder.common import cores
signal.signal(signal.SIGCHLD, signal.SIG_IGN)
cores.CORES, done = 2, pathlib.Path({str(tmp_path / "done")!r})
with cores.meanwhile(lambda: (time.sleep(0.2), done.touch())):
    pass
print(done.exists())"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == f"{sys.platform == 'linux'}\n"
