"""`rtencoder probe` over pipes."""

import subprocess
import sys

import numpy as np
import pytest

pytestmark = pytest.mark.quick


def probed(folder, samples):
    line = [sys.executable, "-m", "rtencoder", "probe", "--size", "0.1", "--count", "400", "-o", folder / "r.csv"]
    done = subprocess.run(line, input=samples.astype("<f4").tobytes(), capture_output=True, timeout=60)
    return done, np.frombuffer(done.stdout, "<f4"), np.genfromtxt(folder / "r.csv", delimiter=",", names=True)


def test_the_record_has_what_was_answered_within_its_size_and_ends_at_rest(tmp_path):
    done, answers, record = probed(tmp_path, samples := np.sin(np.arange(400)))
    assert (done.returncode, record.dtype.names) == (0, ("signal", "input"))
    np.testing.assert_allclose(record["signal"], samples, atol=1e-7)
    np.testing.assert_array_equal(record["input"], answers[:400])
    assert -0.1 <= record["input"].min() < -0.099 < 0.099 < record["input"].max() <= 0.1
    assert not answers[-9:].any()


def test_a_record_that_is_cut_short_is_kept_and_said_to_be(tmp_path):
    done, answers, record = probed(tmp_path, np.sin(np.arange(100)))
    assert (done.returncode, len(record), answers[-1]) == (1, 100, 0)
    assert b"after 100 of 400 samples" in done.stderr
