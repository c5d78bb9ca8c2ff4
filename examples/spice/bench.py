"""A circuit in ngspice behind converters, as a lab has it."""

import ngspice
import numpy as np


class Bench:
    """A 12-bit ADC with 0.5% of noise, and a 10-bit DAC with a range of ± `limit`, which acts `delay` samples late."""

    def __init__(self, netlist, dt, limit, delay=1, vector=None, seed=0):
        self.netlist, self.dt, self.limit, self.delay, self.vector = netlist, dt, limit, delay, vector
        self.rng = np.random.default_rng(seed)
        free = np.array(ngspice.simulate(netlist, dt, 3000, vector=vector)[1000:])
        self.noise, self.level = 0.005 * free.std(), 3 * np.abs(free).max() / 4096

    def run(self, respond, most, gain=1.0, settling=1000):
        """The samples and the inputs, until `respond` returns None. It is not asked while the circuit settles."""
        samples, inputs, skipped = [], [], iter(range(settling))

        def converted(volts):
            if next(skipped, None) is not None:
                return 0.0
            sample = self.level * round((volts + self.noise * self.rng.normal()) / self.level)
            if (value := respond(sample)) is None:
                return None
            samples.append(sample)
            inputs.append(value)
            return gain * self.limit * round(511 * value / self.limit) / 511

        ngspice.simulate(self.netlist, self.dt, most + settling, converted, self.delay, self.vector)
        return np.array(samples), np.array(inputs)
