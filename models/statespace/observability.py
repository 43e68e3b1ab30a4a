"""What the meters cannot see, by the Popov-Belevitch-Hautus test, and which meters would show it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from harmoscope.common.errors import listing
from harmoscope.common.types import Bools, Floats
from harmoscope.models.bench.description import Bench
from harmoscope.models.statespace.input_models import Augmented
from harmoscope.models.statespace.model import Network

_RANK_TOLERANCE = 1e-11  # of a matrix with rows of unit length; a smaller singular value is rounding
_SUSPECT = 1e-6  # a mode that the meters see more clearly than this needs no rank test
_INVOLVED = 1e-6  # a signal with a smaller share in what is hidden has only rounding there
_MAX_STATES_FOR_DAMPED_MODES = 120
"""On a longer network, a damped ringing far from every meter can be fainter than rounding and yet be observable.
Its error is bounded and the error bars carry it, so there only the modes that do not decay are tested."""
_FREE_DECAY = 0.003  # over omega: a free mode is gone in a second, and a fundamental turns by only so many radians
_DIRECT_DECAY = 0.008  # over omega: a hidden DC is gone in a second, and a step leaves 1 to 2 % of itself meanwhile
_MOST_TRIED = 12  # places for each meter to add
GENERIC_ORDERS = (0.618, 2.718)
"""Multiples of the fundamental at which no bench has a reason to be special."""


@dataclass(frozen=True, eq=False)
class Blindness:
    """`hidden` spans the states that never reach a meter, and `free` those of them that are needed.

    These are a direct current or a ringing that may be added to signals which the meters otherwise fix. Only unknown
    signals depend on the rest.
    """

    hidden: Floats
    free: Floats
    direct: Floats
    """Those of the free ones that are a DC."""
    unmetered: Bools
    """The live signals that only further meters would show."""
    unknown: Bools
    """Those, and the signals that the circuit leaves open or that are switched out."""
    unknown_dc: Bools
    """The signals of which only order 0 is unknown."""

    @property
    def kept(self) -> Floats:
        """An orthonormal basis of the states that a filter needs: those that reach a meter, then the free ones, then
        those that `at_rest` adds."""
        (size, hidden), added = self.hidden.shape, 2 * self.direct.shape[1]
        own = np.hstack([np.linalg.svd(self.hidden)[0][:, hidden:], self.free]) if hidden else np.eye(size)
        return np.block([[own, np.zeros((size, added))], [np.zeros((added, own.shape[1])), np.eye(added)]])


def blindness(network: Network, model: Augmented, meters: Sequence[str], frequency_hz: float) -> Blindness:
    rows = network.meter_rows(meters)
    hidden = hidden_states(model.a, model.c[rows], frequency_hz)
    unseen = np.zeros(len(model.c), bool)
    if hidden.size:
        # A random walk hides only at DC, but with too few meters some mix of the inputs hides at every frequency.
        orders = [*GENERIC_ORDERS, 1.0] if _has_mode(hidden.T @ model.a @ hidden, frequency_hz) else GENERIC_ORDERS
        for response in network.response(np.array(orders) * frequency_hz):
            response = _unit_rows(response)
            _, values, right = np.linalg.svd(response[rows])
            mixes = right[(values > _RANK_TOLERANCE).sum() :].conj().T
            unseen |= np.linalg.norm(response @ mixes, axis=1) > _INVOLVED
    # A section that is switched out may keep a charge, or take one from its neighbours.
    unknown = network.floating | unseen | (network.switched_out & [item.unit == "V" for item in network.signals])
    unknown[rows] = False
    shown = _unit_rows(model.c) @ hidden
    shown[unknown | (np.linalg.norm(shown, axis=1) < _INVOLVED)] = 0.0
    inside = hidden.T @ model.a @ hidden
    # These carry the rounding of the search that found them, so a finer test would take that for modes.
    unneeded = hidden_states(inside, shown, frequency_hz, _INVOLVED) if shown.any() else np.eye(len(inside))
    free = np.linalg.svd(unneeded)[0][:, unneeded.shape[1] :]
    direct = free @ _direct_modes(free.T @ inside @ free, frequency_hz)
    unknown_dc = np.linalg.norm(shown @ direct, axis=1) > _INVOLVED
    unmetered = unseen & ~network.floating & ~network.switched_out
    return Blindness(hidden, hidden @ free, hidden @ direct, unmetered, unknown, unknown_dc)


def _direct_modes(a: Floats, frequency_hz: float) -> Floats:
    """An orthonormal basis of the modes at DC. One that drives another, as an EMF does a reactor, comes after it."""
    direct, rest = np.zeros((len(a), 0)), np.eye(len(a))
    while True:
        _, rates, states = np.linalg.svd(rest.T @ a @ rest)
        still = rates < _INVOLVED * frequency_hz
        if not still.any():
            return direct
        direct, rest = np.hstack([direct, rest @ states[still].T]), rest @ states[~still].T


def _has_mode(a: Floats, frequency_hz: float) -> bool:
    omega = 2 * math.pi * frequency_hz
    return bool((np.abs(np.linalg.eigvals(a) - 1j * omega) < _SUSPECT * omega).any())


def at_rest(a: Floats, blind: Blindness, network_states: int, frequency_hz: float) -> Floats:
    """A with the free modes dying away, as they do in any real circuit. What the meters read stays exactly as it is.

    It is the network's share of a mode that dies, so a hidden DC is put in the load and none in the inductor.
    A probe's offset would charge such a DC without end, so each gets two further states that hold it at zero.
    They leave s^2 (s + 7 r) / ((s + r) (s + 2 r) (s + 4 r)) of it, which is none of a ramp and nearly all of a sine.
    """
    omega, weights = math.tau * frequency_hz, np.where(np.arange(len(a)) < network_states, 1.0, _INVOLVED)
    free, direct = blind.free, blind.direct
    of_free, of_direct = (np.linalg.solve(modes.T * weights @ modes, modes.T * weights) for modes in (free, direct))
    damped = a - _FREE_DECAY * omega * (free @ of_free - direct @ of_direct)
    # Equal poles in a chain would leave the filter no usable modal form.
    r = np.diag(_DIRECT_DECAY * omega * 2 ** (np.arange(len(of_direct)) / max(len(of_direct), 1)))
    return np.block(
        [
            [damped, -8 / 7 * direct @ r, -90 / 7 * direct @ r],
            [r @ of_direct, 0 * r, 0 * r],
            [r @ of_direct, 0 * r, -7 * r],
        ]
    )


def kept_at_rest(f: Floats, seen: int, cycles_per_sample: float) -> Floats:
    """F on `Blindness.kept`, with the free states, which follow the `seen` ones, exactly hidden and dying.

    Their variance can be so large that rounding would show it to the meters, and could make a Jordan chain grow.
    """
    f, slowest = f.copy(), math.exp(-_FREE_DECAY * math.pi * cycles_per_sample)
    f[:seen, seen:] = 0.0
    f[seen:, seen:] *= slowest / np.abs(np.linalg.eigvals(f[seen:, seen:])).max(initial=slowest)
    return f


def hidden_states(a: Floats, h: Floats, frequency_hz: float, tolerance: float = _RANK_TOLERANCE) -> Floats:
    """An orthonormal basis of the unobservable subspace: where [A - s I; H] loses rank at an eigenvalue s."""
    omega, h = 2 * math.pi * frequency_hz, _unit_rows(h)
    hidden, visible = np.zeros((len(a), 0)), np.eye(len(a))
    while visible.size:
        # What is found is deflated and the rest tested again, which also follows Jordan chains.
        found = _hidden_modes(visible.T @ a @ visible, h @ visible, omega, tolerance)
        if not found.size:
            break
        left, values, _ = np.linalg.svd(found)
        rank = (values > _INVOLVED).sum()
        hidden, visible = np.hstack([hidden, visible @ left[:, :rank]]), visible @ left[:, rank:]
    return hidden


def _hidden_modes(a: Floats, h: Floats, omega: float, tolerance: float) -> Floats:
    """Some vectors, as columns, that `h` never sees; none only if there is none."""

    def null_space(point: complex) -> Floats:
        # Scaling each equation keeps the rank, and keeps a stiff node from drowning the others.
        _, values, right = np.linalg.svd(np.vstack([_unit_rows(a - point * np.eye(len(a)), omega), h]), False)
        null = right[values < tolerance].T
        return np.hstack([null.real, null.imag])

    # The inputs' own eigenvalues are known exactly; computed ones are blurred where they repeat.
    for point in (0.0, 1j * omega):
        if (found := null_space(point)).size:
            return found
    poles, vectors = np.linalg.eig(a)
    untested = (poles.imag >= 0) & ((len(a) <= _MAX_STATES_FOR_DAMPED_MODES) | (poles.real > -1e-6 * omega))
    parts = [found]
    while untested.any():
        pole = poles[untested.argmax()]
        cluster = np.abs(poles - pole) < _SUSPECT * (abs(pole) + omega)
        untested &= ~cluster
        seen = np.linalg.svd(h @ vectors[:, cluster], compute_uv=False)
        if (seen > _SUSPECT).sum() < cluster.sum():
            parts.append(null_space(complex(poles[cluster].mean())))
    return np.hstack(parts)


def _unit_rows(matrix: np.ndarray, floor: float = 1e-3) -> np.ndarray:
    """Rows of length one. The floor keeps a row of pure rounding from being blown up."""
    return matrix / np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), floor)


def measurable_signals(bench: Bench, network: Network) -> list[str]:
    """Where a probe could go: anywhere but on an EMF or on a floating signal."""
    return [
        name
        for name, floating in zip(bench.signals, network.floating, strict=False)
        if not floating and not name.startswith("e_")
    ]


def meters_to_add(bench: Bench, network: Network, model: Augmented, blind: Blindness) -> list[str]:
    """Few further meters that show the unmetered signals, taken from the bench's candidates where those serve."""
    listed, wanted = {meter.signal for meter in (*bench.meters, *bench.candidates)}, blind.unmetered
    places = [name for name in measurable_signals(bench, network) if wanted[network.rows([name])[0]]]
    hidden, c = blind.hidden, _unit_rows(model.c)
    chosen: list[str] = []
    while hidden.size:
        seen = dict(zip(places, c[network.rows(places)] @ hidden, strict=True))
        clearest = sorted(places, key=lambda name: (name not in listed, -round(float(np.linalg.norm(seen[name])), 6)))
        useful = [name for name in clearest if np.linalg.norm(seen[name]) > _INVOLVED][:_MOST_TRIED]
        if not useful:
            break
        inside = hidden.T @ model.a @ hidden
        left = {name: hidden_states(inside, seen[name][None], bench.frequency_hz) for name in useful}
        chosen.append(min(useful, key=lambda name: left[name].shape[1]))
        places.remove(chosen[-1])
        hidden = hidden @ left[chosen[-1]]
    return chosen


def explain(bench: Bench, network: Network, blind: Blindness, to_add: Sequence[str]) -> str:
    """What cannot be seen and which meters to add, for messages."""
    out = blind.unknown & network.switched_out
    unmetered, floating, switched_out, direct = (
        list(compress(bench.signals, flags))
        for flags in (blind.unmetered, network.floating & ~out, out, blind.unknown_dc)
    )
    sentences = [f"the meters cannot see {listing(unmetered)}."] if unmetered else []
    hidden = set(unmetered)
    # Where a node's phase voltages are hidden and those between its phases are not, only their common part is.
    common = [n for n in bench.nodes if f"v_{n}_a" in hidden and hidden.isdisjoint([f"v_{n}_ab", f"v_{n}_bc"])]
    if common and bench.phases == 3:
        sentences.append(f"It is the zero sequence at node {listing(common)} that reaches no meter.")
    if to_add:
        sentences.append(f"To correct that, add a meter on {'each of ' if len(to_add) > 1 else ''}{listing(to_add)}.")
    if direct:
        sentences.append(
            f"The DC of {listing(direct, 6)} reaches no meter: order 0 is unknown, and a waveform may be offset."
        )
    if switched_out:
        sentences.append(f"There is no estimate of what is switched out: {listing(switched_out, 6)}.")
    if floating:
        sentences.append(
            f"The circuit itself leaves {listing(floating, 6)} open: give that part its path to ground, "
            "or that loop its impedance."
        )
    return " ".join(sentences)
