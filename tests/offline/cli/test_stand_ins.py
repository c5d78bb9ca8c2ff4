from offline.cli.stand_ins import compile_runtime
from rtencoder import Encoder
from rtencoder.frontend.detection import tracking
from rtencoder.kernels import squares
from rtencoder.library.readers import open_reader
from rtencoder.server import batches
from rtencoder.server.service import Service


def test_they_compile_the_very_kernels_that_the_demo_uses(laser):
    compile_runtime()
    kernels = tracking._track, squares._descend, batches.answer_points
    before = [list(kernel.signatures) for kernel in kernels]
    Service(laser, reader=open_reader(Encoder(laser), 32))
    assert all(before)
    assert [kernel.signatures for kernel in kernels] == before
    assert len(tracking._track.signatures) == 1
