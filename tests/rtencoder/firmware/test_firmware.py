"""The exported observer and driver: on this machine, and on an emulated Cortex-M4F round ngspice."""

import subprocess
import sys
from dataclasses import replace

import ngspice
import numpy as np
import pytest
from firmware import CORTEX, DRIVING, OBSERVING, CDriver, CObserver, agreement, compiled, require
from helpers import FITTED, LASER, LEARNED, ROOT, assert_refused, call
from plants import Plant, drive, received

import rtencoder
from rtencoder.firmware.driver import driver_firmware
from rtencoder.firmware.observer import observer_firmware
from rtencoder.link.clearance import make_graph
from rtencoder.link.code import Code
from rtencoder.link.frames import PAYLOAD, make_frames

PARTITION, LIMIT = rtencoder.load(FITTED), 0.02
SPELLING = """#include <stdio.h>
#include "driver.h"
static rte_driver d;
static uint8_t bytes[4000];
int main(void) {
    rte_driver_coder *coder = &d.planner.coder;
    rte_driver_init(&d);
    rte_driver_restart_coder(coder);
    rte_driver_send(&d, bytes, fread(bytes, 1, sizeof bytes, stdin));
    while (rte_driver_busy(&d)) {
        rte_driver_next_edge(coder);
        putchar(rte_driver_words[coder->word].symbol);
    }
    return 0;
}
"""
LOOPING = """#include <stdio.h>
#include "driver.h"
#include "observer.h"
static rte_driver d;
static rte_observer o;
int main(void) {
    uint8_t symbol, flags, ahead[RTE_OBSERVER_HORIZON];
    float sample;
    int held = 0, read = 0;
    rte_driver_init(&d);
    rte_observer_init(&o);
    rte_driver_send(&d, "hi", 2);
    while (fread(&sample, sizeof sample, 1, stdin)) {
        if (!(fabsf(rte_driver_step(&d, sample)) <= RTE_DRIVER_LIMIT))
            return 1;
        rte_driver_plan(&d);
        held += rte_driver_holds(&d);
        read += rte_observer_step(&o, sample, &symbol, &flags, ahead) && !flags;
    }
    return held && read ? 0 : 2;
}
"""


def rossler(seed=0):
    return Plant("rossler", seed, 0.05, 0.3)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("firmware")


@pytest.fixture(scope="module")
def both(folder):
    return CDriver(PARTITION, folder, "a", LIMIT), CObserver(PARTITION, folder)


@pytest.fixture
def driver(both):
    both[0].start()
    both[0].planning = True
    return both[0]


@pytest.fixture
def observer(both):
    both[1].start()
    return both[1]


def test_a_message_goes_from_the_driver_through_the_observer_to_receive(driver, observer, tmp_path):
    assert driver.send(b"over a wire")
    assert not driver.send(b"too soon")
    run = drive(driver, plant := rossler(), 300_000)
    assert (driver.busy, driver.losses, driver.resent) == (False, 0, 0)
    assert received(PARTITION, plant.noisy(run.samples)) == b"over a wire"
    seen = observer.feed(plant.noisy(run.samples, 0.01))
    text = np.where(seen.symbols == 255, ord("?"), seen.symbols + np.where(seen.flags, ord("a"), ord("0")))
    for data in (b"\r\n" + bytes(text.tolist()), bytes((seen.symbols | 128 * (seen.flags > 0)).tolist())):
        (tmp_path / "port").write_bytes(data)
        done = call("receive", FITTED, "--symbols", tmp_path / "port", "-o", tmp_path / "text")
        assert (done.returncode, (tmp_path / "text").read_bytes()) == (0, b"over a wire"), done.stderr
    assert_refused(call("receive", FITTED, "--symbols", LASER, "-o", tmp_path / "text"), "none of this partition's")


@pytest.mark.parametrize("size", [0, 1, PAYLOAD, PAYLOAD + 1])
def test_the_frames_are_those_of_python(both, folder, size):
    message, code = np.random.default_rng(size).bytes(size), Code(make_graph(PARTITION))
    compiled("cc", folder, SPELLING, "-o", "spell", "-lm")
    symbols = subprocess.run([folder / "spell"], input=message, capture_output=True, timeout=60).stdout
    for frame in make_frames(message):
        assert bytes(code.encode(frame, code.anchor)[0]) in symbols


@pytest.mark.parametrize("fault", ["not finite", "late plan", "knock", "dropped samples"])
def test_after_a_fault_the_frame_is_sent_again(driver, fault):
    plant, first, hidden = rossler(1), 25_000, []

    def meddle(n, sample):
        driver.planning = not (fault == "late plan" and first <= n < first + 400)
        if n == first and fault == "knock":
            plant.state[:2] *= 0.6
        if n == first and fault == "dropped samples":
            hidden.extend(plant.free(30))
        return np.nan if n == first and fault == "not finite" else sample

    driver.send(bytes(20))
    run = drive(driver, plant, 500_000, meddle=meddle)
    assert (driver.busy, driver.resent > 0, driver.late) == (False, True, int(fault == "late plan"))
    assert np.abs(run.inputs).max() <= LIMIT
    if fault in ("not finite", "late plan"):
        assert run.inputs[first - 1] != 0
        assert not run.inputs[first + 300 * (fault == "late plan") : first + 400].any()
    assert received(PARTITION, plant.noisy(np.insert(run.samples, first + 1, hidden))) == bytes(20)


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (1.1, -0.03), (0.9, 0.06)])
def test_the_observer_agrees_with_pythons_and_finds_a_lost_signal_again(observer, gain, offset):
    samples = (plant := rossler()).noisy(plant.free(100_000), 0.01)
    theirs, shown = rtencoder.Encoder(PARTITION).encode_samples(samples), gain * samples + offset
    shown[40_000:42_000], shown[70_000] = 0.3, np.inf
    ours = observer.feed(shown)
    wrong, both, nearest = agreement(ours, theirs, PARTITION.fit.cycle)
    assert (wrong, both.mean() > 0.9) == (0, True)
    assert ours.flags[(ours.index > 40_200) & (ours.index < 42_000)].all()
    sure = both[:, None] & (ours.ahead < 128) & (theirs.ahead[nearest] < 128)
    assert (sure.mean() > 0.8, np.mean(ours.ahead[sure] != theirs.ahead[nearest][sure]) < 0.002) == (True, True)


def test_a_driven_flow_of_exact_equations_is_held_and_read(laser, tmp_path):
    plant, exact = Plant("laser"), {"signal": "I", "dt": 7.1}
    driver = CDriver(laser, tmp_path, "A", 0.002, **exact)
    driver.send(b"light")
    run = drive(driver, plant, 400_000, noise=0.001)
    seen = CObserver(laser, tmp_path, **exact).feed(plant.noisy(run.samples, 0.001))
    (tmp_path / "port").write_bytes(bytes((seen.symbols | 128 * (seen.flags > 0)).tolist()))
    done = call("receive", LASER, "--symbols", tmp_path / "port", "-o", tmp_path / "text")
    assert (driver.busy, done.returncode) == (False, 0), done.stderr
    assert (tmp_path / "text").read_bytes() == b"light"


@pytest.mark.parametrize("compiler", ["cc -std=c99", "clang -std=c99", "c++ -x c++"])
def test_both_compile_side_by_side_with_no_warning(both, folder, compiler):
    name, *options = compiler.split()
    compiled(name, folder, LOOPING, "-fsyntax-only", *options)


def test_the_sanitizers_find_nothing_even_in_wild_samples(driver, folder):
    driver.send(b"hi")
    samples = np.concatenate([drive(driver, rossler(), 20_000, noise=0).samples, [np.nan, np.inf, 3e38, -3e38] * 9])
    samples = np.concatenate([samples, np.zeros(2000), np.random.default_rng(0).normal(size=9000) ** 9, samples])
    checks = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all", "-O1"
    compiled("cc", folder, LOOPING, *checks, "-o", "loop", "-lm")
    data, environment = samples.astype("f4").tobytes(), {"ASAN_OPTIONS": "detect_leaks=0"}
    done = subprocess.run([folder / "loop"], input=data, capture_output=True, env=environment, timeout=120)
    assert done.returncode == 0, done.stderr.decode()


def test_for_the_cortex_there_is_no_double_and_the_sizes_are_as_printed(both, folder):
    for source, firmware in ((DRIVING, both[0].firmware), (OBSERVING, both[1].firmware)):
        compiled("arm-none-eabi-gcc", folder, source, *CORTEX, "-std=c99", "-c")
        needed = subprocess.check_output(["arm-none-eabi-nm", "-u", folder / "caller.o"], text=True).split()[1::2]
        assert set(needed) <= {"memset", "memcpy"}
        flash, data, memory = map(
            int, subprocess.check_output(["arm-none-eabi-size", folder / "caller.o"]).split()[6:9]
        )
        assert (data, [flash, memory]) == (0, pytest.approx([firmware.flash, firmware.memory], rel=0.3))


@pytest.mark.quick
def test_a_partitions_names_stay_text():
    hostile = replace(PARTITION, origin=replace(PARTITION.origin, name="*/ evil() /* \\\n#error own_"))
    head, _, code = observer_firmware(hostile, "lab", system="rossler").text.partition("*/")
    assert ("evil" in head, "evil" in code, "lab_observer_step" in code, "rte_" in code) == (True, False, True, False)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((FITTED, "--driver"), "needs --control and --limit"),
        ((FITTED, "--observer", "--limit", 1), "--limit does not apply to --observer"),
        ((FITTED, "--driver", "--control", "q", "--limit", 1), "no parameter 'q'"),
        ((FITTED, "--driver", "--control", "a", "--limit", 1, "--delay", 90), "shortest cycle"),
        ((LASER, "--observer"), "give --signal and --dt"),
    ],
)
def test_what_cannot_be_exported_is_refused(tmp_path, arguments, cause):
    done = call("export", *arguments, "-o", tmp_path / "out.h")
    assert (done.returncode != 0, cause in done.stderr, (tmp_path / "out.h").exists()) == (True, True, False)


def test_a_given_delay_that_the_recording_allows_stands_for_the_learned_one():
    lagging = replace(PARTITION, fit=replace(PARTITION.fit, delay=6, shortest_delay=2))
    for given, used in ((None, 6), (2, 6), (1, 1)):
        assert f"RTE_DRIVER_DELAY {used} " in driver_firmware(lagging, "a", LIMIT, given).text


@pytest.mark.skipif(not ngspice.library(), reason="libngspice is not installed")
def test_the_emulated_chip_sends_a_text_through_a_circuit():
    require("arm-none-eabi-gcc")
    require("qemu-system-arm")
    line = [sys.executable, ROOT / "examples" / "firmware" / "board.py", LEARNED, "Hi"]
    done = subprocess.run(line, capture_output=True, text=True, timeout=1200)
    assert "received: Hi\n" in done.stdout, done.stderr
    print(done.stdout)
