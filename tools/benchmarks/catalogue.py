"""Published flows, from William Gilpin's `dysts` (Apache-2.0), as a user would write them: a field and a start."""

import importlib.util
import inspect
import json
import sys
import types
from pathlib import Path

import higher
import numpy as np

# Its autonomous, dissipative, bounded, chaotic flows in three dimensions, with a Kaplan-Yorke dimension up to 2.26.
NAMES = str.split(
    "Arneodo AtmosphericRegime BelousovZhabotinsky Blasius Bouali BurkeShaw Chen ChenLee Chua CoevolvingPredatorPrey "
    "Coullet Dadras Finance GenesioTesi Halvorsen HastingsPowell HindmarshRose IsothermalChemical ItikBanksTumor Laser "
    "Lorenz LorenzBounded LuChen LuChenCheng NewtonLiepnik PehlivanWei QiChen RayleighBenard RikitakeDynamo Rossler "
    "Rucklidge Sakarya SaltonSea SanUmSrisuchinwong ShimizuMorioka SprottB SprottC SprottD SprottE SprottF SprottG "
    "SprottH SprottI SprottJ SprottJerk SprottK SprottL SprottM SprottN SprottO SprottP SprottQ SprottR SprottS Thomas "
    "VallisElNino WangSun WindmiReduced YuWang YuWang2 ZhouChen"
)

# Those of four to six variables: with one positive exponent, and with two. tests/support/higher.py has more.
HIGHER = ["LorenzStenflo", "HyperYan", "Qi"]
HYPERCHAOTIC = [f"Hyper{name}" for name in str.split("Bao Cai Jha Lorenz Lu Pang Qi Rossler Wang Xu YangChen")]


def published(name):
    """The flow's function of (x, y, z, t, *values), its parameters' values, and its start."""
    folder = Path(importlib.util.find_spec("dysts").origin).parent
    if "equations.flows" not in sys.modules:  # only its equations are loaded, so its own dependencies are not needed
        package, base = types.ModuleType("equations"), types.ModuleType("equations.base")
        package.__path__ = [str(folder)]
        base.DynSys = base.DynSysDelay = object
        base.staticjit = staticmethod
        sys.modules.update({"equations": package, "equations.base": base})
    rhs = getattr(importlib.import_module("equations.flows"), name)._rhs
    facts = json.loads((folder / "data" / "chaotic_attractors.json").read_text())[name]
    values = tuple(float(value) for _, value in sorted(facts["parameters"].items()))
    assert len(inspect.signature(rhs).parameters) == len(facts["initial_conditions"]) + 1 + len(values)
    return rhs, values, np.array(facts["initial_conditions"], dtype=float)


def disguise(seed, size):
    """A change of coordinates, as (matrix, offset) and a unit of time: a rotation, and scales over six decades."""
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.standard_normal((size, size)))[0]
    scales = 10 ** rng.uniform(-3, 3, size)
    return scales[:, None] * rotation, scales * rng.uniform(-20, 20, size), 10 ** rng.uniform(-3, 3)


def with_parameters(name):
    """An `rtencoder.Autonomous` whose field has the flow's parameters as its own arguments."""
    import rtencoder

    function, values, start = published(name)
    names = [f"p_{argument}" for argument in list(inspect.signature(function).parameters)[4:]]
    scope = {"rhs": function}
    defaults = "".join(f", {argument}={value!r}" for argument, value in zip(names, values, strict=True))
    exec(f"def {name}(x, y, z{defaults}):\n    return rhs(x, y, z, 0.0, {', '.join(names)})", scope)
    return rtencoder.Autonomous(field=scope[name], start=tuple(start.tolist()))


def system(name, seed=None, move=0, **more):
    """An `rtencoder.Autonomous`; with a seed, in other coordinates; with its first parameter moved by a percentage."""
    import rtencoder

    if name in higher.SYSTEMS:
        return higher.SYSTEMS[name]
    rhs, values, start = published(name)
    values = tuple(value * (1 + move / 100 * (place == 0)) for place, value in enumerate(values))
    if seed is None:

        def field(*state):
            return rhs(*state, 0.0, *values)

    else:
        matrix, offset, unit = disguise(seed, len(start))
        inverse, start = np.linalg.inv(matrix), matrix @ start + offset

        def field(*state):
            return unit * matrix @ np.array(rhs(*inverse @ (np.array(state) - offset), 0.0, *values))

    field.__name__ = name
    return rtencoder.Autonomous(field=field, start=tuple(start.tolist()), **more)
