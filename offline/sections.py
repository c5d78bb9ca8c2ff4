"""The sections on which a flow's attractor is looked at, and what is measured on each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice

from numpy.typing import ArrayLike

from offline.attractor.picture import with_picture
from offline.attractor.planes import focal_planes, thin_planes
from offline.attractor.scouting import fixed_points, scout
from offline.attractor.survey import RUNS, Attractor, accurate, effort, survey
from offline.options import Options
from offline.orbits.close_returns import adopt, find_orbits
from offline.progress import Progress
from offline.topology.sample import Sample, sample_of
from offline.verify.generating import FreshRun
from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.equations.definition import names_no_section
from rtencoder.partition.model import Orbits
from rtencoder.systems.flow import AutonomousFlow, Flow

_FEWEST_RUNS = 128  # the build's check continues this many runs of the long sample
_SAMPLES = 3  # the number of short samples that are tried on a section that the system names
# The most planes that are tried. Each costs some seconds, and Rikitake's dynamo needs the sixth.
_MAX_PLANES = 6


@dataclass(frozen=True, eq=False)
class SectionedAttractor:
    """An attractor on one section. Each thing is measured when it is first needed, since most sections lose early."""

    unpictured: Flow  # with over three dimensions, its section may have no axes yet
    options: Options
    own_orbits: Sequence[ArrayLike] | None
    progress: Progress
    ways: range = range(8)  # the indices in `chain.WAYS` of the ways to name orbits that are tried on this section
    seed: int = 0  # the random seed of its short sample
    automatic: bool = False  # whether the build chose this section, and not the user
    share: float = 1.0  # the size of its long sample and of its searches, as a share of the usual size

    @cached_property
    def given(self) -> Flow:
        """The flow with axes for its section, and with the integration step as it was given."""
        with self.progress.stage("attractor"):
            return with_picture(self.unpictured)

    @cached_property
    def flow(self) -> Flow:
        """The `given` flow, with an integration step that is small enough."""
        with self.progress.stage("attractor"):
            self.progress.doing = "the step"
            return accurate(self.given)

    @cached_property
    def sample(self) -> Sample:
        """A short sample, with the step as it was given."""
        with self.progress.stage("attractor"):
            return sample_of(self.given, seed=self.seed)

    @cached_property
    def survey(self) -> Attractor:
        """A long sample, with the refined step."""
        flow = self.flow
        with self.progress.stage("attractor"):
            self.progress.doing = f"a sample, at about {flow.cost:.0f} times the work of a simple step a cycle"
            return survey(flow, runs=round(RUNS * max(self.share, min(1, _FEWEST_RUNS / RUNS / effort(flow)))))

    @cached_property
    def fresh(self) -> FreshRun:
        """The runs on which partitions are checked."""
        return FreshRun(self.flow, self.survey, self.share)

    def orbits(self, attractor: Attractor, whole: int = 0, known: Floats | None = None) -> Orbits:
        """The periodic orbits: the user's own, or else those of `find_orbits`."""
        with self.progress.stage("orbits"):
            if self.own_orbits is None:
                options = self.options
                found = find_orbits(
                    self.flow, attractor, options.max_period, options.cover, whole, self.progress, known, self.share
                )
            else:
                found = adopt(self.flow, attractor, self.own_orbits)
            self.progress.note(f"{len(found)} up to period {found.periods.max()}")
        return found


def sections(first: SectionedAttractor) -> Iterator[SectionedAttractor]:
    """Yield the system's own section or, if it leaves the choice to the build, the most promising planes in turn."""
    flow, progress = first.unpictured, first.progress
    is_auto = isinstance(flow, AutonomousFlow) and flow.system.section == "auto"
    if is_auto and first.own_orbits is not None:
        raise RtencoderError('orbits are points of a section, so name the section in place of "auto"')
    if flow.size > 2:  # there is no braid to look for
        first = replace(first, ways=range(1, 8))
    if names_no_section(flow.system) and first.own_orbits is None:
        if flow.size == 2:
            yield replace(first, ways=range(1), automatic=True)  # "x" stands only if the orbits form a braid there
    elif not is_auto:
        yield first
        # The search for a border is a random one, so it gets further tries. A braid needs none.
        yield from (replace(first, ways=range(1, 8), seed=seed) for seed in range(1, _SAMPLES))
        return
    assert isinstance(flow, AutonomousFlow)
    with progress.stage("section"):
        run = scout(flow)
        planes = islice(chain(focal_planes(run, fixed_points(flow, run)), thin_planes(run)), _MAX_PLANES)
    while True:
        with progress.stage("section"):
            if (plane := next(planes, None)) is None:
                return
            progress.note(str(plane))
        on_plane = flow.on(plane, run.dt)
        yield replace(first, unpictured=on_plane if flow.size == 2 else on_plane.changed(axes=None), automatic=True)
