"""Messages through three processes: twenty seeds, and the growth of time and memory."""

import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import LASER, send_message

from rtencoder.server.launch import local_server


def test_twenty_seeds(tmp_path):
    with local_server(LASER) as (_, endpoints):
        for seed in range(20):
            message = np.random.default_rng(seed).bytes(10_000)
            done, report = send_message(LASER, endpoints, tmp_path, message, "--noise", 0.01, "--seed", seed)
            assert done.returncode == 0, done.stderr
            assert (tmp_path / "received").read_bytes() == message
            cycles = int(re.search(r"sent (\d+)", report)[1])
            print(
                f"\nseed {seed}: intact, {8 * len(message) / cycles:.3f} bits a cycle; {report.splitlines()[-1]}",
                end="",
            )


@pytest.mark.parametrize("size", [10_000, 100_000])
def test_time_and_memory(measured, tmp_path, size):
    (tmp_path / "in").write_bytes(np.random.default_rng(0).bytes(size))
    with local_server(LASER) as (_, endpoints), ThreadPoolExecutor(1) as pool:
        receiving = pool.submit(measured, "receive", LASER, "--from", endpoints["out"], "-o", tmp_path / "out")
        sender = measured("transmit", LASER, "--to", endpoints["in"], "--message", tmp_path / "in", "--noise", 0.01)
        receiver = receiving.result()
    assert (tmp_path / "out").read_bytes() == (tmp_path / "in").read_bytes()
    cycles, seconds = map(float, re.search(r"sent (\d+) points in ([\d.]+)", sender.log).groups())
    print(f"\n{size} bytes: {cycles / seconds:.0f} cycles a second, {receiver.seconds:.1f} s in all; ", end="")
    print(f"transmitter {sender.megabytes:.0f} MB, receiver {receiver.megabytes:.0f} MB")
