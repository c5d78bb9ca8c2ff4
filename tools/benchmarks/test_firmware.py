"""The exported C: on an emulated Cortex-M4F round ngspice, and on this machine beside `Driver` and the observer."""

import board
import numpy as np
import pytest
from bench import Bench
from firmware import CDriver, CObserver, agreement
from plants import Plant, drive, received
from test_driver import SPICE, fitted, fitted_circuit, needs_spice
from test_learning import MESSAGE, in_spice, probed

import rtencoder


def on_the_chip(partition, bench, folder, *driving, amperes=1.0):
    """The counts of instructions. `amperes` is what the bench applies for a unit of the control."""
    image = board.built(partition, folder, *driving, MESSAGE)
    with board.Board(image) as chip:
        samples, inputs = bench.run(lambda volts: None if (u := chip.step(volts)) is None else amperes * u, 1_000_000)
    flash, memory = board.sizes(image)
    print(
        f"\n{len(samples) / partition.fit.cycle:.0f} cycles at {inputs.std():.2g} rms; {chip.summary}; "
        f"{flash / 1e3:.0f} kB of flash and {memory / 1e3:.0f} of RAM"
    )
    assert received(partition, samples) == MESSAGE
    assert (flash <= 256_000, memory <= 64_000) == (True, True)
    return chip.summary


@needs_spice
def test_chip_with_fitted_equations(tmp_path):
    (_, dt, capacitor, limit), (netlist, partition) = SPICE["chua"], fitted_circuit("chua")
    amperes = (
        capacitor * partition.fit.channels[0].gain * partition.origin.parameters["alpha"] * partition.fit.lapse / dt
    )
    counts = on_the_chip(partition, Bench(netlist, dt, limit), tmp_path, "u", abs(limit / amperes), amperes=amperes)
    assert (counts.worst <= 1200, counts.mean <= 1600) == (True, True)


@in_spice
@pytest.mark.parametrize("name", ["jerk", "lorenz"])
def test_chip_with_a_learned_field(name, tmp_path, request):
    bench, partition = probed(name, 1)
    counts = on_the_chip(partition, bench, tmp_path, "u", bench.limit)
    if name == "jerk":
        request.applymarker(pytest.mark.xfail(reason="its field may need two steps a sample; see docs/firmware.md"))
    assert counts.mean <= 3500


class WarmingChua(Plant):
    """Its resistor R rises by this share over 100,000 samples. The input is a current, and time is in seconds."""

    def __init__(self, rise):
        self.rise, self.count = 0.0, 0
        super().__init__("chua", 1)
        self.rise, self.count, self.cold = rise, 0, (self.values.copy(), self.dt)

    def step(self, push):
        self.count += 1
        if self.rise:
            factor = 1 + self.rise * min(max(self.count / 100_000 - 0.1, 0), 1)
            self.values, self.dt = self.cold[0] * [1, factor**2, factor, factor, 1], self.cold[1] / factor
        return super().step(push)


CASES = {
    "plain": {},
    "late": {"delay": 8},
    "weak": {"gain": 0.6},
    "strong": {"gain": 1.5},
    "knocked": {"knock": 40_000},
    "warming": {"rise": 0.005},
}


@pytest.mark.parametrize("case", CASES)
def test_c_beside_driver(case, tmp_path, request):
    how, record = {"delay": 1, "gain": 1.0, "knock": -1, "rise": 0.0} | CASES[case], Plant("chua")
    partition, inputs = fitted("chua-plant", SPICE["chua"][0], lambda: record.noisy(record.free(14_000))), []
    arguments = "u", 0.05, how["delay"]
    for driver in (CDriver(partition, tmp_path, *arguments), rtencoder.Driver(partition, *arguments)):
        plant = WarmingChua(how["rise"])

        def knocked(n, sample, plant=plant):
            plant.state[0] += 0.5 * (n == how["knock"])
            return sample

        driver.send(MESSAGE)
        run = drive(driver, plant, 1_000_000, how["delay"], how["gain"], meddle=knocked)
        inputs.append(np.sqrt(np.mean(run.inputs[run.inputs != 0] ** 2)))
        print(f"\n{case}: {inputs[-1]:.2g} rms; lost {driver.losses} time(s), and resent {driver.resent}", end="")
        assert received(partition, plant.noisy(run.samples)) == MESSAGE
    print(f"; the C takes {inputs[0] / inputs[1]:.2f} times as much")
    if case in ("weak", "warming"):
        request.applymarker(pytest.mark.xfail(reason="the C learns neither the input's gain nor a drift"))
    assert inputs[0] <= 1.5 * inputs[1]


@pytest.mark.parametrize("name", ["rossler", "lorenz", "chua"])
def test_c_observer(name, tmp_path):
    """On 10⁵ cycles; and on the same again and again, until 10⁸ samples have passed with no new start."""
    plant = Plant(name)
    key, system = ("chua-plant", SPICE["chua"][0]) if name == "chua" else (f"{name}-plant", name)
    partition = fitted(key, system, lambda: plant.noisy(plant.free(14_000)))
    clean, observer = plant.free(round(1e5 * partition.fit.cycle)), CObserver(partition, tmp_path)
    samples = plant.noisy(clean, 0.01)
    theirs, results = rtencoder.Encoder(partition).encode_samples(samples), [observer.feed(samples)]
    for _ in range(10**8 // len(samples)):
        results[1:] = [observer.feed(samples)]
    for ours in results:
        wrong, both, _ = agreement(ours, theirs, partition.fit.cycle)
        print(f"\n{name}: {wrong} of {both.sum()} differ; {np.mean(ours.flags != 0):.1%} flagged, ", end="")
        print(f"and {np.mean(theirs.flags != 0):.1%} in Python", end="")
        assert wrong <= 0.001 * both.sum()
        assert both.mean() > 0.85
