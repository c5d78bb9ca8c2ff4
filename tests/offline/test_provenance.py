import hashlib
import json

import pytest
from helpers import call

import rtencoder
from offline.provenance import with_provenance
from rtencoder.partition.file import dumps


def test_a_file_says_what_made_it(scope, trace):
    made = json.loads(call("inspect", scope, "--json").stdout)["provenance"]
    digest = hashlib.sha256(trace.astype("<f8").tobytes()).hexdigest()
    assert (made["version"], made["options"]["horizon"], made["recording"]) == (rtencoder.__version__, "4", digest)
    assert f"samples' hash     {digest}" in call("inspect", scope).stdout


@pytest.mark.quick
def test_a_numbers_type_does_not_change_the_bytes(laser):
    one, other = (with_provenance(laser, rtencoder.Options(resolution=size), fixed=()) for size in (1, 1.0))
    assert dumps(one) == dumps(other) != dumps(laser)
    assert "fixed" not in one.provenance.options
