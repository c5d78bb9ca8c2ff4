"""Messages through circuits in ngspice and through plants that are integrated apart; and the time of a step."""

import hashlib
import time
import tracemalloc
import warnings
from collections import Counter

import ngspice
import numpy as np
import pytest
from helpers import FITTED, LASER, ROOT
from plants import KINDS, Plant, drive, drive_with_a_fault, received

import offline
import rtencoder
from rtencoder.systems.catalogue import flow_of, open_flow

NETLISTS, KEPT = ROOT / "examples" / "spice", ROOT / "build" / "fits"
MESSAGE = np.random.default_rng(0).bytes(1000)
# The equations; the time of a sample; the driven capacitor; and the limit, in amperes.
SPICE = {
    "chua": (NETLISTS / "chua.py", 2e-5, 22e-9, 30e-6),
    "colpitts": (ROOT / "examples" / "colpitts.py", 6e-7, 100e-9, 1e-3),
}
PARTS = {"colpitts": {"L": 200e-6, "C1": 100e-9, "C2": 100e-9, "R_L": 36.0, "R_EE": 410.0}}
DRIFT = "Rjoin v1 v2 1800", "Rjoin v1 v2 r={1800*(1+0.01*min(max(time/8-0.2,0),1))}"
needs_spice = pytest.mark.skipif(not ngspice.library(), reason="needs libngspice")
CASES = {
    "plain": {},
    "delayed": {"delay": 4},
    "late": {"delay": 9},
    "weak": {"gain": 0.6},
    "strong": {"gain": 1.5},
    "drifting": {"change": DRIFT},
    "knocked": {"knock": 60_000},
}


def fitted(key, system, record, start=None):
    """A fit takes a minute, so it is kept, under a hash of all that it was made from."""
    samples = np.array(record())
    digest = hashlib.sha256(samples.tobytes() + repr((str(system), start)).encode()).hexdigest()[:12]
    if not (path := KEPT / f"{key}-{digest}.msgpack").exists():
        KEPT.mkdir(parents=True, exist_ok=True)
        rtencoder.save(offline.build_fitted(system, samples, start), path)
    return rtencoder.load(path)


def noisy(samples, share, seed):
    return samples + share * np.std(samples) * np.random.default_rng(seed).normal(size=len(samples))


def fitted_circuit(name):
    """The netlist, and the partition that is fitted to its free run."""
    (system, dt, *_), netlist = SPICE[name], (NETLISTS / f"{name}.cir").read_text()
    free = ngspice.simulate(netlist, dt, 14_000)[1400:]
    return netlist, fitted(name, system, lambda: noisy(free, 0.005, 0), PARTS.get(name))


@needs_spice
@pytest.mark.parametrize("name", SPICE)
def test_spice_fit(name):
    netlist, partition = fitted_circuit(name)
    fresh = noisy(ngspice.simulate(netlist, SPICE[name][1], 44_000)[14_000:], 0.005, 1)
    flagged, fit = np.mean(rtencoder.Encoder(partition).encode_samples(fresh).flags != 0), partition.fit
    print(f"\n{name}: errors {fit.innovations:.1%} and {fit.forecast:.1%}; {flagged:.1%} flagged")
    assert (flagged < 0.03, partition.warnings) == (True, [])


@needs_spice
@pytest.mark.parametrize(("name", "case"), [("colpitts", "plain"), *(("chua", case) for case in CASES)])
def test_spice(name, case):
    (system, dt, capacitor, limit), (netlist, partition) = SPICE[name], fitted_circuit(name)
    how = {"delay": 1, "gain": 1.0, "change": ("", ""), "knock": -99} | CASES[case]
    assert how["change"][0] in netlist
    channel, values = partition.fit.channels[0], partition.origin.parameters
    # Amperes for a unit of u, from what that does to the measured voltage in a sample.
    effect = values["alpha"] if name == "chua" else 1 / values["C1"]
    amperes = capacitor * channel.gain * effect * partition.fit.lapse / dt
    driver, currents = rtencoder.Driver(partition, "u", abs(limit / amperes), how["delay"], system), []
    driver.send(MESSAGE)
    hiss, spread = np.random.default_rng(1), abs(channel.gain) * np.sqrt(partition.fit.spread[0])

    def respond(volts):
        currents.append(amperes * driver.step(volts + 0.005 * spread * hiss.normal()))
        knock = 10 * limit * (0 <= len(currents) - how["knock"] < 3)
        return how["gain"] * currents[-1] + knock if driver.busy else None

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        volts = np.array(ngspice.simulate(netlist.replace(*how["change"]), dt, 2_000_000, respond, how["delay"]))
    rms = how["gain"] * np.sqrt(np.mean(np.square(currents)))
    share = rms / (capacitor * np.diff(volts).std() / dt)
    print(f"\n{name}, {case}: {len(volts) / partition.fit.cycle:.0f} cycles; {rms * 1e6:.2g} µA, {share:.2%}; ", end="")
    print(f"lost {driver.losses} time(s), and resent {driver.resent}", *(warning.message for warning in said), sep="; ")
    assert received(partition, noisy(volts, 0.05, 2), system) == MESSAGE
    assert not driver.busy
    assert share < 0.02 or case != "plain"


@needs_spice
def test_spice_with_four_variables():
    """The example's circuit, measured only behind a buffer and a low-pass filter of an eighth of a cycle."""
    _, dt, capacitor, _ = SPICE["chua"]
    probe = "Ebuffer copy 0 v1 0 1\nRprobe copy heard 10k\nCprobe heard 0 10n\n.save v(heard)"
    netlist = (NETLISTS / "chua.cir").read_text().replace(".save v(v1)", probe)
    free = np.array(ngspice.simulate(netlist, dt, 14_000)[1000:])
    partition = fitted("filtered-chua", NETLISTS / "filtered_chua.py", lambda: noisy(free, 0.005, 0))
    channel, hiss = partition.fit.channels[0], np.random.default_rng(1)
    amperes = capacitor * channel.gain * partition.origin.parameters["alpha"] * partition.fit.lapse / dt
    driver, currents = rtencoder.Driver(partition, "u", abs(30e-6 / amperes)), []
    driver.send(MESSAGE[:300])

    def respond(volts):
        currents.append(amperes * driver.step(volts + 0.005 * spread * hiss.normal()))
        return currents[-1] if driver.busy else None

    spread = free.std()
    volts = np.array(ngspice.simulate(netlist, dt, 2_000_000, respond))
    print(f"\nas {channel.signal}: {np.std(currents) * 1e6:.2g} µA, and lost {driver.losses} time(s)")
    assert (channel.signal, partition.warnings) == ("w", [])
    assert received(partition, noisy(volts, 0.02, 2)) == MESSAGE[:300]


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(("name", "control", "limit"), [("lorenz", "rho", 2.0), ("laser", "A", 0.002)])
def test_plant(name, control, limit, seed):
    plant, signs = Plant(name, seed), np.random.default_rng(seed).choice([-1, 1], 4)
    start = {
        key: value * (1 + 0.03 * sign)
        for (key, value), sign in zip(open_flow(name).parameters.items(), signs, strict=False)
    }
    partition = fitted(f"{name}-{seed}", name, lambda: plant.noisy(plant.free(12_000)), start)
    driver = rtencoder.Driver(partition, control, limit)
    driver.send(MESSAGE)
    run = drive(driver, plant, 3_000_000)
    print(f"\n{name} {seed}: {run.inputs.std() / KINDS[name][0][plant.control]:.3%} of {control}; lost {driver.losses}")
    assert received(partition, plant.noisy(run.samples, 0.05)) == MESSAGE


def test_faults_of_the_loop():
    """Whenever `busy` turns false with no fault, a receiver on the oscillator's own signal reads the message."""
    partition, outcomes = rtencoder.load(FITTED), Counter()
    for seed in range(200):
        plant, message = Plant("rossler", seed, 0.05, 0.3), MESSAGE[seed : seed + 30]
        with rtencoder.Driver(partition, "a", 0.02) as driver, warnings.catch_warnings(action="ignore"):
            driver.send(message)
            kind, samples = drive_with_a_fault(driver, plant, seed, 1_000_000)
            gone = "resent" if driver.resent else "at once"
            read = received(partition, plant.noisy(samples, 0.01)) == message
            outcomes[kind, "fault" if driver.busy else gone if read else f"UNREAD {seed}"] += 1
    print("", *(f"{kind}, {outcome}: {count}" for (kind, outcome), count in sorted(outcomes.items())), sep="\n")
    assert {outcome for _, outcome in outcomes} <= {"at once", "resent", "fault"}
    assert sum(count for (_, outcome), count in outcomes.items() if outcome == "fault") <= 10


@pytest.mark.parametrize("name", ["rossler", "lorenz", "laser"])
def test_step(name):
    """Beside a Python function that does nothing, timed in the same way."""
    plant = Plant(name, 0, *((0.05, 0.3) if name == "rossler" else ()))
    partition = rtencoder.load(FITTED) if name == "rossler" else fitted(f"{name}-0", name, lambda: plant.free(12_000))
    control, limit = {"rossler": ("a", 0.02), "lorenz": ("rho", 2.0), "laser": ("A", 0.002)}[name]
    driver, times, sample, pushes = (
        rtencoder.Driver(partition, control, limit),
        np.zeros((2, 400_000)),
        plant.step(0.0),
        [0.0],
    )
    driver.send(bytes(100_000))

    def nothing(sample):
        return sample

    for n in range(times.shape[1]):
        start = time.perf_counter_ns()
        value = driver.step(sample)
        middle = time.perf_counter_ns()
        nothing(sample)
        times[1, n], times[0, n] = time.perf_counter_ns() - middle, middle - start
        sample, pushes = plant.step(pushes[0]), [value - driver.rest]
    (median, rare, worst), idle = np.quantile(times[0], [0.5, 0.999, 1]) / 1e3, np.median(times[1]) / 1e3
    peaks = []
    for count in (60_000, 240_000):
        tracemalloc.start()
        for _ in range(count):
            sample, pushes = plant.step(pushes[0]), [driver.step(sample) - driver.rest]
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    print(f"\n{name}: median {median:.2f} µs, {median / idle:.0f} empty calls; p99.9 {rare:.1f} µs; ", end="")
    print(f"longest {worst / 1e3:.0f} ms; {peaks[0]:.0f} and {peaks[1]:.0f} MB")
    assert (driver.status, driver.losses) == ("holding", 0)
    assert peaks[1] < 1.3 * peaks[0]


def test_controller():
    partition = rtencoder.load(LASER)
    controller, flow = rtencoder.Controller(partition), flow_of(partition)
    wanted, state, times = controller.symbols_for(b"hi"), partition.orbits.points[-1], []
    for cycle in range(200):
        start = time.perf_counter()
        kick = controller.kick(state, wanted[cycle:])
        times.append(time.perf_counter() - start)
        state = flow.step(state + kick) + 1e-4 * partition.frame.width
    print(f"\na kick: median {1e3 * np.median(times):.1f} ms, and at most {1e3 * max(times[1:]):.0f}")
    assert np.abs(kick / partition.frame.width).max() < 1e-3
