"""Which nodes draw harmonic current: the fewest sources that explain the meters' harmonics.

Every supply may be as distorted as it likes, and each set of nodes is judged only after the elements and probes
have been fitted to it. So neither a distorted supply nor an aged bench can pass for a source.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from harmoscope.models.arrays import Bools, Complexes, Floats
from harmoscope.models.bench import Bench
from harmoscope.models.calibration.fitting import Fit, Projection, fit
from harmoscope.models.calibration.observations import Observations
from harmoscope.models.calibration.parameters import correlations, list_parameters
from harmoscope.models.calibration.response import Response, Sensitivities
from harmoscope.models.circuit import PHASE_PAIRS
from harmoscope.models.elements import Branch, Generator, NonlinearLoad
from harmoscope.models.network import reduce_equations

MAX_SOURCES = 8
MOST_SUPPLY_THD_PCT = 20.0
"""No supply is this distorted: such an EMF stands in for a source at the generator's node."""
POOR_MISFIT = 2.0
_ABSENT_INDUCTANCE = (-0.3, 0.7)  # the share of a generator's that harmonics may not meet
_CANCELLED = 0.1
_BLUR = 0.01  # no bench file is truer than this
_WIDTHS = {"element": 1.3, "loss": 2.0, "gain": 2.0, "delay": 1.0}
_BEAM, _FITTED = 6, 3
_SIGNIFICANCE, _LEAST_GAIN = 4.0, 20.0
_POOR_SHARE = 0.3  # of the misfit that remains, which a further source must remove

Nodes = frozenset[str]


@dataclass(frozen=True)
class Source:
    """`current_a` is the RMS of orders 2 and up on each phase, and `orders` the largest of them.

    `or_nodes` could hold it just as well; so could the generator `or_supply`, were it absurdly distorted.
    """

    node: str
    or_nodes: list[str]
    or_supply: str | None
    current_a: list[float]
    orders: list[int]
    share_pct: dict[str, float]
    """Of each node's harmonic voltage. The shares of all causes add up to 100; one that cancels is negative."""


@dataclass(frozen=True)
class Supply:
    """A generator's own distortion. A source at one of `or_nodes` would look the same."""

    name: str
    thd_pct: float
    or_nodes: list[str]
    share_pct: dict[str, float]


@dataclass(frozen=True)
class Location:
    """The likeliest source comes first. `misfit` is at most about 1 if they explain the meters; NaN if untested."""

    sources: list[Source]
    supplies: list[Supply]
    thd_pct: dict[str, float]
    """Of each node's voltage."""
    unseen_nodes: list[str]
    """The meters cannot tell a further source here from what is listed."""
    misfit: float
    open_branches: list[str] = field(default_factory=list)
    """Closed in the bench file, but open in the recording. The rest then describes the time when they were."""


def without_sources(bench: Bench) -> Bench:
    return replace(bench, elements=tuple(e for e in bench.elements if not isinstance(e, NonlinearLoad)))


class _Search:
    """The bench with an unknown current at every node, of which each hypothesis frees a few."""

    def __init__(self, bench: Bench, observed: Observations) -> None:
        self.bench = bench = without_sources(bench)
        network = reduce_equations(bench.circuit().equations(), bench.origin)
        floating = {s.node for s, flag in zip(network.signals, network.floating, strict=True) if flag and not s.element}
        # A space keeps these names apart from the user's.
        loads = [NonlinearLoad(name=f" {n}", node=n, wires=3 if n in floating else 4) for n in bench.nodes]
        parameters = list_parameters(bench, observed.meters)
        self.model = Sensitivities(replace(bench, elements=(*bench.elements, *loads)), observed.meters, parameters)
        self.owners = np.array([item.element for item in self.model.equations.inputs])
        self.generators = {e.name: e for e in bench.elements if isinstance(e, Generator)}
        self.floating = floating
        widths = np.array([_WIDTHS[parameter.group] for parameter in parameters])
        self._prior = correlations(parameters) * np.outer(widths, widths)
        self.harmonics = observed.above_noise(2).blurred(_BLUR)
        self.fundamentals = observed.where(observed.orders == 1).blurred(_BLUR)
        self.windows = observed.window_count
        self.start = np.zeros(len(parameters))
        self.fitted = cache(self._fit)

    def free(self, nodes: Iterable[str], quiet: Iterable[str] = ()) -> Bools:
        return np.isin(self.owners, [*(f" {node}" for node in nodes), *(set(self.generators) - set(quiet))])

    def _fit(self, nodes: Nodes) -> Fit:
        return fit(self.model, self.harmonics, self.free(nodes), self._prior, self.start)

    def projected(self, nodes: Nodes, at: Fit) -> Projection:
        return at.freeing(self.free(nodes)).projection

    def ranked(self, sets: Iterable[Nodes], at: Fit) -> list[Nodes]:
        """With the parameters held, which is quick. Among equals, the simplest explanation is first."""

        def cost(nodes: Nodes) -> tuple[float, list[str]]:
            projection = self.projected(nodes, at)
            return projection.cost + _complexity(projection), sorted(nodes)

        return sorted(set(sets), key=cost)

    def excess(self, nodes: Nodes) -> float:
        found = self.fitted(nodes)
        return found.cost - found.projection.freedom

    def support(self, nodes: Nodes, fewer: Nodes) -> float:
        """Above 1, `nodes` explain more than chance would give their further inputs."""
        spent = max(self.fitted(fewer).projection.freedom - self.fitted(nodes).projection.freedom, 0)
        needed = _LEAST_GAIN + _SIGNIFICANCE * math.sqrt(spent) + _POOR_SHARE * max(self.excess(nodes), 0)
        return (self.excess(fewer) - self.excess(nodes)) / needed

    def best(self) -> Nodes:
        chosen: Nodes = frozenset()
        beam, listed = [chosen], Fit(self.model, self.harmonics, self.free(()), self.start)
        for _ in range(min(MAX_SOURCES, len(self.bench.nodes))):
            found = self.fitted(chosen)
            if found.cost < _LEAST_GAIN or self.excess(chosen) < _SIGNIFICANCE * math.sqrt(found.projection.freedom):
                break
            wider = [nodes | {node} for nodes in beam for node in self.bench.nodes if node not in nodes]
            beam = self.ranked(wider, listed)[:_BEAM]
            trial = self._polished(self._likeliest([*beam[:_FITTED], self.ranked(wider, found)[0]]))
            beam.append(trial)
            if self.support(trial, chosen) > 1:
                chosen = trial
            elif len(trial) > len(chosen) + 1:
                break
        while weak := [node for node in sorted(chosen) if self.support(chosen, chosen - {node}) <= 1]:
            chosen = min((chosen - {node} for node in weak), key=self.excess)
        return chosen

    def _likeliest(self, sets: Sequence[Nodes]) -> Nodes:
        return min(sets, key=lambda nodes: round(self.fitted(nodes).cost + _complexity(self.fitted(nodes).projection)))

    def _swaps(self, nodes: Nodes, node: str) -> list[Nodes]:
        others = (nodes - {node} | {other} for other in self.bench.nodes if other not in nodes)
        return self.ranked(others, self.fitted(nodes))

    def _polished(self, nodes: Nodes) -> Nodes:
        while True:
            better = self._likeliest([nodes, *(swap for n in sorted(nodes) for swap in self._swaps(nodes, n)[:1])])
            if better == nodes:
                return nodes
            nodes = better

    def rivals(self, nodes: Nodes, node: str) -> list[str]:
        """The nodes that would do as well in the place of `node`, without needing an absurd supply."""
        found, rivals, failures = self.fitted(nodes), [], 0
        margin = _LEAST_GAIN + 2 * math.sqrt(len(self.harmonics) * self.bench.phases)
        margin += _POOR_SHARE * max(self.excess(nodes), 0)
        absurd = set(self.absurd_supplies(found))
        for swap in self._swaps(nodes, node):
            other = found.freeing(self.free(swap))
            if other.cost > found.cost + margin:
                if failures >= _FITTED - 1 or self.fitted(swap).cost > found.cost + margin:
                    failures += 1
                    continue
                other = self.fitted(swap)
            if absurd.issuperset(self.absurd_supplies(other)):
                rivals += swap - nodes
        return rivals

    def thd_pct(self, emfs: Complexes) -> float:
        """Against the base voltage, since an EMF's fundamental is often not known."""
        return 100 * math.sqrt((np.abs(emfs) ** 2).sum() / emfs.shape[1] / self.windows)

    def currents(self, response: Response, inputs: Complexes, element: str, node: str) -> Complexes:
        """In per unit, rows x phases; without what a capacitor takes."""
        equations = self.model.equations
        rows = [k for k, s in enumerate(equations.signals) if (s.element, s.node, s.unit) == (element, node, "A")]
        return response.variables(inputs) @ equations.c_z[rows].T + inputs @ equations.c_u[rows].T

    def absurd_supplies(self, at: Fit) -> list[str]:
        """Judged leniently, since a machine shows harmonics far less than its synchronous inductance."""
        inputs, absurd = _shrunk_inputs(at.projection, at.free), []
        for name, generator in self.generators.items():
            base_ohm = self.bench.base_v[generator.node] ** 2 / self.bench.base_va
            reactances = 2j * np.pi * np.outer(self.harmonics.frequencies_hz, generator.l_h) / base_ohm
            emfs = inputs[:, self.owners == name]
            drops = reactances * self.currents(at.response, inputs, name, generator.node)
            absent = np.clip(np.vdot(drops, emfs).real / (np.vdot(drops, drops).real + 1e-30), *_ABSENT_INDUCTANCE)
            absurd += [name] * (self.thd_pct(emfs - absent * drops) > MOST_SUPPLY_THD_PCT)
        return absurd

    def open_branch(self, nodes: Nodes) -> tuple[str, np.ndarray] | None:
        """A branch whose current a source just cancels may be open instead: it, and the windows where that is so."""
        at, windows, suspects = self.fitted(nodes), self.harmonics.windows, []
        inputs = at.projection.inputs
        for branch in self.bench.elements:
            for node in sorted(nodes.intersection(branch.nodes)) if isinstance(branch, Branch) else ():
                drawn, through = (self.currents(at.response, inputs, name, node) for name in (f" {node}", branch.name))
                weights = (np.abs(at.projection.measured) ** 2).sum(axis=1)
                power, rest = (
                    np.bincount(windows, weights * (np.abs(i) ** 2).sum(axis=1)) for i in (drawn, drawn + through)
                )
                if (cancelled := rest < _CANCELLED * power).any():
                    suspects.append((rest[cancelled].sum() / power[cancelled].sum(), branch.name, cancelled))
        if not suspects:
            return None
        _, name, cancelled = min(suspects, key=lambda suspect: suspect[0])
        return name, np.flatnonzero(cancelled)


def _doubts(projection: Projection) -> tuple[Complexes, Complexes, Floats]:
    """The information on the free inputs, their pull, and each one's power beyond its noise."""
    adjoint = projection.weighted.conj().transpose(0, 2, 1)
    information, drive = adjoint @ projection.weighted, adjoint @ projection.measured[:, :, None]
    covariances = np.linalg.inv(information + np.eye(information.shape[1]))  # no harmonic is far above 1 pu
    power, doubt = np.abs(covariances @ drive)[:, :, 0] ** 2, covariances.diagonal(axis1=1, axis2=2).real
    return information, drive, np.maximum(power - 2 * doubt, 1e-3 * power) + 1e-20


def _complexity(projection: Projection) -> float:
    """Occam's penalty: the log of the room that the inputs take. An input that is not needed takes none."""
    information, _, power = _doubts(projection)
    return float(np.linalg.slogdet(np.eye(power.shape[1]) + information * power[:, None, :])[1].sum())


def _shrunk_inputs(projection: Projection, free: Bools) -> Complexes:
    """Least squares would count magnified noise as distortion."""
    information, drive, power = _doubts(projection)
    inputs = np.zeros((len(drive), len(free)), complex)
    inputs[:, free] = np.linalg.solve(information + np.eye(power.shape[1]) / power[:, None, :], drive)[:, :, 0]
    return inputs


def locate_sources(bench: Bench, observed: Observations) -> Location:
    search = _Search(bench, observed)
    if not len(search.harmonics):
        supplies = [Supply(name, 0.0, [], dict.fromkeys(bench.nodes, 0.0)) for name in search.generators]
        return Location([], supplies, dict.fromkeys(bench.nodes, 0.0), [], math.nan)
    nodes = search.best()
    if suspect := search.open_branch(nodes):
        name, windows = suspect
        opened = locate_sources(bench.switched([name]), observed.where(np.isin(observed.windows, windows)))
        if len(opened.sources) < len(nodes) and not opened.misfit > POOR_MISFIT:
            return replace(opened, open_branches=[name, *opened.open_branches])
    found = search.fitted(nodes)
    hidden = [node for node in bench.nodes if node not in nodes and _adds_nothing(search, nodes, node, found)]
    absurd = [search.generators[name] for name in search.absurd_supplies(found)]
    disguised = {generator.node: generator.name for generator in absurd if generator.node in hidden}
    free = search.free(nodes | set(disguised), quiet=disguised.values())
    inputs = _shrunk_inputs(found.freeing(free).projection, free)
    voltages = _Voltages(search, found, inputs)

    def source(node: str) -> Source:
        own = search.owners == f" {node}"
        drawn_a = search.currents(found.response, inputs, f" {node}", node) * bench.base_va / bench.base_v[node]
        power = np.abs(drawn_a) ** 2 / search.windows
        by_order = np.bincount(search.harmonics.orders, power.sum(axis=1))
        return Source(
            node=node,
            or_nodes=search.rivals(nodes, node) if node in nodes else [],
            or_supply=disguised.get(node),
            current_a=np.sqrt(power.sum(axis=0)).tolist(),
            orders=[k for k in np.argsort(-by_order)[:3].tolist() if by_order[k] > 1e-3 * by_order.max()],
            share_pct=voltages.shares_pct(own),
        )

    likeliest = sorted(sorted(nodes), key=lambda node: -search.support(nodes, nodes - {node}))
    sources = [source(node) for node in [*likeliest, *disguised]]
    supplies = [
        Supply(
            name,
            search.thd_pct(inputs[:, search.owners == name]),
            [generator.node] if _adds_nothing(search, frozenset(), generator.node, found) else [],
            voltages.shares_pct(search.owners == name),
        )
        for name, generator in search.generators.items()
        if name not in disguised.values()
    ]
    named = {*disguised, *(node for item in sources for node in item.or_nodes)}
    thd_pct = voltages.thd_pct(search.free([*nodes, *disguised]))
    return Location(sources, supplies, thd_pct, [node for node in hidden if node not in named], found.misfit)


def _adds_nothing(search: _Search, nodes: Nodes, node: str, at: Fit) -> bool:
    return (
        search.projected(nodes | {node}, at).freedom > search.projected(nodes, at).freedom - len(search.harmonics) / 2
    )


class _Voltages:
    """The nodes' harmonic voltages: to ground or, where there is none, between the phases."""

    def __init__(self, search: _Search, found: Fit, inputs: Complexes) -> None:
        self._search, self._found, self._inputs = search, found, inputs
        bench, model = search.bench, search.model
        phases, pairs = bench.circuit().suffixes, [f"_{pair}" for pair in PHASE_PAIRS]
        names = [f"v_{n}{suffix}" for n in bench.nodes for suffix in (pairs if n in search.floating else phases)]
        self._read = model.equations.c_z[[model.signal_row[name] for name in names]].T
        self._total = self._at_nodes(found.response, inputs)
        self._power = (np.abs(self._total) ** 2).sum(axis=(0, 2))

    def _at_nodes(self, response: Response, inputs: Complexes) -> Complexes:
        return (response.variables(inputs) @ self._read).reshape(len(inputs), -1, self._search.bench.phases)

    def _by_node(self, values: Floats) -> dict[str, float]:
        return dict(zip(self._search.bench.nodes, values.tolist(), strict=True))

    def shares_pct(self, own: Bools) -> dict[str, float]:
        """The part of a cause's voltage that lies along the whole."""
        part = self._at_nodes(self._found.response, self._inputs * own)
        return self._by_node(100 * (part * self._total.conj()).real.sum(axis=(0, 2)) / np.maximum(self._power, 1e-30))

    def thd_pct(self, free: Bools) -> dict[str, float]:
        first = Fit(self._search.model, self._search.fundamentals, free, self._found.x)
        power = (np.abs(self._at_nodes(first.response, first.projection.inputs)) ** 2).sum(axis=(0, 2))
        return self._by_node(100 * np.sqrt(self._power / np.where(power > 1e-9, power, np.nan)))
