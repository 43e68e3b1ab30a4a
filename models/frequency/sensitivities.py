"""Any signals' response to the inputs as a function of the parameters, with its derivatives by the adjoint method.

An element's value enters the circuit's matrix in proportion or in inverse proportion. Stamping the element alone with
that value changed shows where and which, so no kind of element needs any code here.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from harmoscope.common.jit import FUSED, kernel
from harmoscope.common.types import Bools, Complexes, Floats, Ints
from harmoscope.models.bench.channels import Meter
from harmoscope.models.bench.description import Bench
from harmoscope.models.bench.probes import Probes
from harmoscope.models.bench.scenario import value_keys
from harmoscope.models.circuit.equations import Equations, Pencil, joined
from harmoscope.models.circuit.stamps import Circuit
from harmoscope.models.elements import Element
from harmoscope.models.frequency.network import ALL, Factorised, HarmonicNetwork, Places
from harmoscope.models.frequency.parameters import NO_LOSS, PROBE_GROUPS, Parameter, moved

_LARGEST_LOG = 7.0  # a value moves by a factor of 1,000 at most, so that a wild step of a fit cannot overflow


def _dense(equations: Equations) -> Floats:
    """The constant part and the part in s: 2 x (variables + signals) x (variables + inputs)."""
    pencil, size = equations.pencil(), len(equations.variables)
    matrix = np.zeros((2, size + len(equations.signals), size + len(equations.inputs)))
    for part, values in zip(matrix, pencil[2:], strict=True):
        np.add.at(part, (pencil.rows, pencil.columns), values)
    return matrix


def _sparse(matrix: Floats) -> Pencil:
    rows, columns = np.nonzero(matrix.any(axis=0))
    return Pencil(rows, columns, *matrix[:, rows, columns])


@kernel(FUSED)
def _add_products(values: Complexes, rows: Ints, columns: Ints, right: Complexes, out: Complexes) -> None:
    for at in range(len(values)):
        for entry in range(len(rows)):
            value, source, target = values[at, entry], right[at % len(right), columns[entry]], out[at, rows[entry]]
            for case in range(len(target)):
                target[case] += value * source[case]


def sparse_product(values: Complexes, rows: Ints, columns: Ints, height: int, right: Complexes | Floats) -> Complexes:
    """Frequencies x `height` x cases, for a sparse matrix whose `values` are frequencies x entries.

    `right` is one matrix for all the frequencies, or one for each.
    """
    out = np.zeros((len(values), height, right.shape[-1]), complex)
    rows, columns = (np.ascontiguousarray(each, np.intp) for each in (rows, columns))
    stacked = np.array(right, complex, order="C", ndmin=3, copy=None)
    _add_products(np.ascontiguousarray(values), rows, columns, stacked, out)
    return out


class Sensitivities:
    """A bench's network, and what each parameter adds to it."""

    def __init__(self, bench: Bench, meters: Sequence[str], parameters: Sequence[Parameter]) -> None:
        self.bench, self.meters, self.parameters = bench, tuple(meters), tuple(parameters)
        self.sigmas = np.array([parameter.sigma for parameter in parameters])
        self.groups = np.array([parameter.group for parameter in parameters])
        listed, column_of = {meter.signal: meter for meter in bench.meters}, {name: k for k, name in enumerate(meters)}
        self.probes = Probes.of([listed.get(name) or Meter(signal=name) for name in meters])
        self.of_probes = np.flatnonzero(np.isin(self.groups, PROBE_GROUPS))
        self.probe_columns = np.array([column_of[parameters[k].subject] for k in self.of_probes.tolist()], int)
        """The meter of each of those parameters."""
        owned = {group: np.flatnonzero(self.groups[self.of_probes] == group) for group in PROBE_GROUPS}
        self.probe_groups = {group: own for group, own in owned.items() if len(own)}
        """Of each kind that there is, the places among those parameters."""
        self.listed = np.array([parameter.listed for parameter in parameters])
        named = {element.name: element for element in bench.elements}
        lossy = named | {
            p.subject: moved(named[p.subject], p, NO_LOSS, bench.frequency_hz) for p in parameters if p.group == "loss"
        }
        self.network = network = HarmonicNetwork(replace(bench, elements=tuple(lossy.values())).circuit().equations())
        self.size, self.meter_rows = len(network.variables), network.rows(meters)
        self._place_of = {item: k for k, item in enumerate(network.variables + network.inputs)}
        self._powers = np.zeros(len(parameters))
        self._templates: dict[Hashable, tuple[int, float, Pencil]] = {}
        self._matrices: dict[str, Floats] = {}
        alone = {name: self._placed(lossy[name]) for name in {p.subject for p in parameters if p.of_element}}
        stamps = {}
        for k, parameter in enumerate(parameters):
            if parameter.of_element:
                kind, rows, columns = alone[parameter.subject]
                self._powers[k], stamp = self._stamp(
                    parameter, named[parameter.subject], lossy[parameter.subject], kind
                )
                stamps[k] = stamp._replace(rows=rows[stamp.rows], columns=columns[stamp.columns])
        self._slopes = slopes = joined(stamps.values())
        self._owners = np.repeat(np.array(list(stamps), int), [len(stamp.rows) for stamp in stamps.values()])
        # The derivatives need only the rows of the variables and of the meters.
        row_at = np.concatenate([np.arange(self.size), np.full(len(network.signals), -1)])
        row_at[self.size + np.array(self.meter_rows, int)] = self.size + np.arange(len(meters))
        self._reaching = np.flatnonzero(row_at[slopes.rows] >= 0)
        self._reached_rows = row_at[slopes.rows[self._reaching]]

    def _placed(self, element: Element) -> tuple[Hashable, Ints, Ints]:
        """All that its stamp depends on but the sizes of its values, and its rows and columns in the whole."""
        circuit, values = self._alone(element), value_keys(element)
        columns = np.array([self._place_of[item] for item in circuit.variables + circuit.inputs])
        signals = self.size + np.array(self.network.rows(signal.name for signal, _ in circuit.signals))
        settings = (
            tuple(map(bool, value or ())) if key in values else value
            for key, value in vars(element).items()
            if key != "name" and not key.endswith("node")
        )
        kind = type(element), *circuit.base_v.values(), *settings
        return kind, np.concatenate([columns[: len(circuit.variables)], signals]), columns

    def _stamp(self, parameter: Parameter, listed: Element, element: Element, kind: Hashable) -> tuple[int, Pencil]:
        """The power with which the parameter enters the element's matrix, and that matrix's derivative."""
        hz = self.bench.frequency_hz
        if parameter.group == "loss":
            return 0, _sparse(self._matrix(moved(listed, parameter, 1 + NO_LOSS, hz)) - self._matrix(element))
        value, key = getattr(element, parameter.key), (kind, parameter.key, parameter.leg)
        value = value if parameter.leg is None else value[parameter.leg]
        if key not in self._templates:  # most elements of a large bench differ only in their values
            if (matrix := self._matrices.get(element.name)) is None:
                matrix = self._matrices[element.name] = self._matrix(element)
            doubled = self._matrix(moved(element, parameter, math.log(2), hz))
            power = 1 if (np.abs(doubled) - np.abs(matrix)).sum() > 0 else -1
            self._templates[key] = power, value, _sparse((doubled - matrix) * (1 if power > 0 else 2))
        power, template_value, stamp = self._templates[key]
        scale = (value / template_value) ** power
        return power, stamp._replace(constant=stamp.constant * scale, in_s=stamp.in_s * scale)

    def _alone(self, element: Element) -> Circuit:
        bench = self.bench
        circuit = Circuit(bench.phases, {node: bench.base_v[node] for node in element.nodes}, bench.base_va)
        element.stamp(circuit)
        return circuit

    def _matrix(self, element: Element) -> Floats:
        return _dense(self._alone(element).equations())

    def growth(self, x: Floats) -> Floats:
        """The factor by which each parameter's stamp has grown at `x`."""
        return np.exp(np.clip(self._powers * self.sigmas * x, -_LARGEST_LOG, _LARGEST_LOG))

    def _pushes(self, x: Floats, s: Complexes, state: Complexes, entries: Places) -> Complexes:
        """Frequencies x entries: what each entry of a parameter's stamp adds to its row."""
        slopes, scales = self._slopes, (self.sigmas * self.growth(x))[self._owners[entries]]
        values = slopes.constant[entries] * scales + s[:, None] * (slopes.in_s[entries] * scales)
        return values * state[:, slopes.columns[entries]]

    def pushed(self, x: Floats, s: Complexes, state: Complexes, steps: Floats) -> Complexes:
        """What each step of the parameters adds: frequencies x (variables + signals) x steps."""
        height = self.size + len(self.network.signals)
        return sparse_product(self._pushes(x, s, state, ALL), self._slopes.rows, self._owners, height, steps)

    def weighed(self, x: Floats, s: Complexes, state: Complexes, weights: Complexes) -> Complexes:
        """Frequencies x parameters x cases: what each adds, under `weights` on the variables' rows and the meters'."""
        values = self._pushes(x, s, state, self._reaching)
        return sparse_product(values, self._owners[self._reaching], self._reached_rows, len(x), weights)

    def at(self, x: Floats, frequencies_hz: Floats) -> Factorised:
        """The network with the parameters at `x`."""
        amounts = np.where(self._powers, (self.growth(x) - 1) * self._powers, self.sigmas * x)[self._owners]
        change = self._slopes._replace(constant=self._slopes.constant * amounts, in_s=self._slopes.in_s * amounts)
        return self.network.at(frequencies_hz, change=change)


def _probe_error(group: str, s: Complexes, listed: Floats, error: Floats) -> tuple[Complexes, Complexes]:
    """The factor on a probe's response, and the derivative of its logarithm: each frequencies x parameters."""
    if group == "gain":
        return 1 + error + 0 * s, 1 / (1 + error) + 0 * s
    if group == "delay":
        return np.exp(-s * error), -s + 0 * error
    # A corner divides the response by a + b times its value.
    a, b = (s, math.tau + 0 * s) if group == "highpass" else (1 + 0 * s, s)
    divisor = a + b * (listed + error)
    return (a + b * listed) / divisor, -b / divisor


class MeterResponse:
    """What the meters read with the parameters at `x`."""

    def __init__(self, model: Sensitivities, x: Floats, frequencies_hz: Floats) -> None:
        self._model, self._x = model, x
        self.solved = model.at(x, frequencies_hz)
        errors, self._s = x * model.sigmas, self.solved.s[:, None]
        probes, at = model.probes.roll_off(frequencies_hz), model.of_probes
        self._log_slopes = np.empty((len(frequencies_hz), len(at)), complex)
        for group, own in model.probe_groups.items():
            factors, self._log_slopes[:, own] = _probe_error(group, self._s, model.listed[at[own]], errors[at[own]])
            probes[:, model.probe_columns[own]] *= factors
        self.probes = probes[:, :, None]

    @cached_property
    def gain(self) -> Complexes:
        """Frequencies x meters x inputs."""
        return self.probes * self.solved.response(self._model.meter_rows)

    def gain_of(self, inputs: Bools) -> Complexes:
        """Some columns of `gain`, which take fewer solves if they are fewer than the meters."""
        return self.probes * self.solved.response(self._model.meter_rows, np.flatnonzero(inputs))

    def shifts(self, inputs: Complexes, steps: Floats, rows: Places) -> tuple[Complexes, Complexes]:
        """How the meters' phasors and these signals move for fixed inputs: each frequencies x rows x steps.

        `steps` is parameters x steps. It takes a solve for each step, where `derivatives` takes one for each row.
        """
        model, solved, meters = self._model, self.solved, self._model.meter_rows
        state = np.hstack([solved.variables(inputs[:, :, None])[:, :, 0], inputs])
        pushed = model.pushed(self._x, solved.s, state, steps)
        moved = solved.reading_of(solved.solve(pushed[:, : model.size]))
        signals = np.subtract(pushed[:, model.size :], moved, out=moved)
        probes, at = np.zeros((len(inputs), len(meters), steps.shape[1]), complex), model.of_probes
        for own in model.probe_groups.values():
            errors = model.sigmas[at[own], None] * steps[at[own]]
            probes[:, model.probe_columns[own]] += self._log_slopes[:, own, None] * errors
        shown = signals[:, meters] + probes * solved.reading(state[:, :, None], meters)
        return self.probes * shown, signals[:, rows]

    def derivatives(self, inputs: Complexes, left: Complexes) -> Complexes:
        """`left` times the derivative of the meters' phasors, for fixed inputs: frequencies x rows x parameters."""
        model = self._model
        state = np.hstack([self.solved.variables(inputs[:, :, None])[:, :, 0], inputs])
        scales, probed = model.sigmas * model.growth(self._x), left * self.probes.transpose(0, 2, 1)
        reach = np.empty((len(inputs), model.size + len(model.meters), left.shape[1]), complex)
        reach[:, model.size :] = across = probed.transpose(0, 2, 1)
        reach[:, : model.size] = self.solved.adjoint_of(model.meter_rows, -across)
        result = model.weighed(self._x, self.solved.s, state, reach).transpose(0, 2, 1)
        shown = probed * self.solved.reading(state[:, :, None], model.meter_rows).transpose(0, 2, 1)
        at = model.of_probes
        result[:, :, at] = shown[:, :, model.probe_columns] * (self._log_slopes * scales[at])[:, None]
        return result
