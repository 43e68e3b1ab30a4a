"""A circuit solved at any frequencies, in time and memory that grow in proportion to its size.

Arrays have the frequency as their first axis, and all values are in per unit.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from harmoscope.common.types import Bools, Complexes, Floats, Ints
from harmoscope.models.circuit.equations import Equations, Pencil, joined

LEAK_PU = 1e-10
"""A conductance at every node and a resistance in every branch, so that a floating part still has a solution."""
_MOST_DENSE_VALUES = 51 * 200 * 70  # of the whole pencil; up to here, inverting is quicker than importing a solver
_NULL_SPACE_HZ = 50.0  # any frequency would do; at this one, inductors and capacitors weigh about as resistors do
_NULL_SPACE_STEPS = 3  # of inverse iteration; each shrinks what is not loose by the leak times its impedance
_LEAST_LOOSE = 1e-6  # of a trial vector of ones; rounding stays below it, and a loose part of any size above

Places = Sequence[int] | Ints | slice
ALL = slice(None)


class _Blocks(NamedTuple):
    """Entries that are a weight times one of the admittances' values, which `places` finds among them all."""

    rows: Ints
    columns: Ints
    weights: Floats
    places: Ints


class HarmonicNetwork:
    """The equations of a circuit, ready to be factorised at any frequencies."""

    def __init__(self, equations: Equations, leak_pu: float = LEAK_PU) -> None:
        self.equations, self.leak_pu = equations, leak_pu
        self.variables, self.inputs, self.signals = equations.variables, equations.inputs, equations.signals
        diagonal = np.arange(len(self.variables))
        leak = Pencil(diagonal, diagonal, np.full(len(diagonal), leak_pu), np.zeros(len(diagonal)))
        self.pencil = joined([equations.pencil(), leak])
        self.blocks, self.rows, self.meter_rows = _block_entries(equations), equations.rows, equations.meter_rows

    def at(
        self, frequencies_hz: Floats, *, decay_per_s: Floats | float = 0.0, change: Pencil | None = None
    ) -> "Factorised":
        """At s = `decay_per_s` + j 2 pi f. A `change` is added to the equations: other values, or a branch opened."""
        return Factorised(self, np.asarray(frequencies_hz, dtype=float), decay_per_s, change)

    def response(self, frequencies_hz: Floats, rows: Places = ALL) -> Complexes:
        """Signals over inputs: frequencies x rows x inputs."""
        return self.at(frequencies_hz).response(rows)

    @cached_property
    def _loose(self) -> Complexes:
        """A generic vector of the null space that the equations have without the leak, by inverse iteration."""
        solved = self.at(np.array([_NULL_SPACE_HZ]), decay_per_s=_NULL_SPACE_HZ)  # with a decay, nothing resonates
        vector = np.exp(1j * np.arange(len(self.variables)) ** 2)[None, :, None]
        for _ in range(_NULL_SPACE_STEPS):
            vector = self.leak_pu * solved.solve(vector)
        return vector[0, :, 0]

    @property
    def floating(self) -> Bools:
        """The signals that the circuit leaves open, such as a voltage with no path to ground."""
        return np.abs(self.equations.c_z.csr() @ self._loose) > _LEAST_LOOSE

    @property
    def tied_inputs(self) -> Bools:
        """The inputs that contradict each other, or have no path: only the leak limits what they drive."""
        return np.abs(self.equations.b.csr().T @ self._loose) > _LEAST_LOOSE


def _block_entries(equations: Equations) -> _Blocks:
    """The entries of [A^T; C_y] Y A."""
    if not equations.admittances:
        return _Blocks(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0, int))
    from scipy import sparse

    sizes = np.concatenate([np.full(group.blocks, group.size) for group in equations.admittances])
    block = np.repeat(np.arange(len(sizes)), sizes**2)
    first = (np.cumsum(sizes) - sizes)[block]
    row, column = np.divmod(np.arange(len(block)) - (np.cumsum(sizes**2) - sizes**2)[block], sizes[block])
    across = equations.across.csr()
    # One row for each value of Y: where its current goes, and which variables make its voltage.
    left, right = sparse.hstack([across, equations.c_y.csr().T], "csr")[first + row].tocoo(), across[first + column]
    pairs = right[left.row].tocoo()
    return _Blocks(left.col[pairs.row], pairs.col, left.data[pairs.row] * pairs.data, left.row[pairs.row])


def _distinct(places: Ints) -> tuple[Ints, Ints | slice]:
    """The places without repeats, and the index that restores them."""
    distinct, at = np.unique(places, return_inverse=True)
    return (places, ALL) if len(distinct) == len(places) else (distinct, at)


def _as_slice(places: Ints) -> Ints | slice:
    """A slice if they run on one by one, which takes no copy."""
    first = int(places[0]) if len(places) else 0
    return slice(first, first + len(places)) if places.tolist() == [*range(first, first + len(places))] else places


class Factorised:
    """A network at some frequencies. `inputs` and `injections` are frequencies x (inputs or variables) x cases.

    All frequencies make one block-diagonal matrix with one sparse LU factorisation. A small one is inverted.
    """

    def __init__(
        self, network: HarmonicNetwork, frequencies_hz: Floats, decay_per_s: Floats | float, change: Pencil | None
    ) -> None:
        self.network, self.s = network, decay_per_s + 2j * np.pi * frequencies_hz
        self._pencil = network.pencil if change is None else joined([network.pencil, change])
        self._count, self._size = len(frequencies_hz), len(network.variables)
        siemens = [group.siemens(frequencies_hz).reshape(self._count, -1) for group in network.equations.admittances]
        self._siemens = np.hstack([np.zeros((self._count, 0)), *siemens])
        self._variables = np.arange(self._size)
        self._inputs = self._size + np.arange(len(network.inputs))
        self._signals = self._size + np.arange(len(network.signals))
        values = (self._size + len(network.signals)) * (self._size + len(network.inputs))
        self._dense = self._count * values <= _MOST_DENSE_VALUES
        if self._dense:
            rows, columns = (np.arange(self._size + len(names)) for names in (network.signals, network.inputs))
            self._whole = self._part(rows, columns, dense=True)
            self._factors: Any = np.linalg.inv(self._whole[:, : self._size, : self._size])
        else:
            from scipy.sparse.linalg import splu

            # A network's factors are too sparse for panels and relaxed supernodes to pay.
            matrix = self._part(self._variables, self._variables, dense=False)
            self._factors = splu(matrix.tocsc(), panel_size=1, relax=1)

    def _part(self, rows: Ints, columns: Ints, *, dense: bool) -> Any:
        """Distinct rows and columns of the pencil: frequencies x rows x columns, or sparse and block-diagonal."""
        pencil, blocks = self._pencil, self.network.blocks
        row_at = np.full(self._size + len(self._signals), -1)
        column_at = np.full(self._size + len(self._inputs), -1)
        row_at[rows], column_at[columns] = np.arange(len(rows)), np.arange(len(columns))

        def inside(entries: Pencil | _Blocks) -> tuple[Bools, Ints]:
            row, column = row_at[entries.rows], column_at[entries.columns]
            kept = (row >= 0) & (column >= 0)
            return kept, row[kept] * len(columns) + column[kept]

        (stamped, stamp_places), (given, block_places) = inside(pencil), inside(blocks)
        slots = np.concatenate([stamp_places, block_places])
        places, slots = (np.arange(len(rows) * len(columns)), slots) if dense else np.unique(slots, return_inverse=True)
        constant, in_s = (np.bincount(slots[: len(stamp_places)], part[stamped], len(places)) for part in pencil[2:])
        values = constant + self.s[:, None] * in_s
        if len(block_places):
            from scipy.sparse import csr_array

            at = slots[len(stamp_places) :], blocks.places[given]
            weights = csr_array((blocks.weights[given], at), (len(places), self._siemens.shape[1]))
            values += (weights @ self._siemens.T).T
        for signal, transfer in self.network.equations.probes.items():
            if (at_row := row_at[self._size + signal]) >= 0:
                values[:, places // max(len(columns), 1) == at_row] *= transfer.at(self.s)[:, None]
        if dense:
            return values.reshape(self._count, len(rows), len(columns))
        from scipy.sparse import csr_array

        row, column = np.divmod(places, max(len(columns), 1))
        starts = np.append(0, np.cumsum(np.tile(np.bincount(row, minlength=len(rows)), self._count)))
        indices = (column + len(columns) * np.arange(self._count)[:, None]).ravel()
        return csr_array((values.ravel(), indices, starts), (self._count * len(rows), self._count * len(columns)))

    def _array(self, rows: Ints, columns: Ints) -> Complexes:
        """Any rows and columns of the pencil, in full."""
        if self._dense:
            return self._whole[:, _as_slice(rows)][:, :, _as_slice(columns)]
        (distinct_rows, row_at), (distinct_columns, column_at) = map(_distinct, (rows, columns))
        return self._part(distinct_rows, distinct_columns, dense=True)[:, row_at][:, :, column_at]

    def _times(self, rows: Ints, columns: Ints, right: Complexes, *, transposed: bool = False) -> Complexes:
        """Those rows and columns, or their transpose, times `right`. Only the side of the result may repeat."""
        if self._dense:
            return (self._array(rows, columns).swapaxes(1, 2) if transposed else self._array(rows, columns)) @ right
        outer, outer_at = _distinct(columns if transposed else rows)
        matrix = self._part(*((rows, outer) if transposed else (outer, columns)), dense=False)
        flat = right.reshape(self._count * right.shape[1], right.shape[2])
        product = ((matrix.T if transposed else matrix) @ flat).reshape(self._count, len(outer), right.shape[2])
        return product[:, outer_at]

    def solve(self, injections: Complexes, *, transposed: bool = False) -> Complexes:
        """The variables, for a current into each node and a voltage in each branch."""
        if self._dense:
            return (self._factors.transpose(0, 2, 1) if transposed else self._factors) @ injections
        flat = injections.reshape(self._count * self._size, injections.shape[2]).astype(complex, copy=False)
        return self._factors.solve(flat, "T" if transposed else "N").reshape(injections.shape)

    def variables(self, inputs: Complexes, columns: Places = ALL) -> Complexes:
        """Frequencies x variables x cases, for these values of the inputs in `columns`."""
        return self.solve(-self._times(self._variables, self._inputs[columns], inputs))

    def reading(self, state: Complexes, rows: Places = ALL) -> Complexes:
        """Frequencies x rows x cases: the signals, from all the variables followed by all the inputs."""
        return self._times(self._signals[rows], np.concatenate([self._variables, self._inputs]), state)

    def reading_of(self, variables: Complexes) -> Complexes:
        """Frequencies x signals x cases: every signal, with the inputs at zero."""
        return self._times(self._signals, self._variables, variables)

    def signals(self, inputs: Complexes, rows: Places = ALL, columns: Places = ALL) -> Complexes:
        """Frequencies x rows x cases, for these values of the inputs in `columns`: one solve for each case."""
        state = np.concatenate([self.variables(inputs, columns), inputs], axis=1)
        return self._times(self._signals[rows], np.concatenate([self._variables, self._inputs[columns]]), state)

    def adjoint_of(self, rows: Places, weights: Complexes) -> Complexes:
        """Frequencies x variables x cases: a weighted sum of distinct signals, over each injection."""
        return self.solve(self._times(self._signals[rows], self._variables, weights, transposed=True), transposed=True)

    def adjoint(self, rows: Places) -> Complexes:
        """Frequencies x rows x variables: each signal over each injection, by one transposed solve for each row."""
        reading = self._array(self._signals[rows], self._variables)
        return self.solve(reading.transpose(0, 2, 1), transposed=True).transpose(0, 2, 1)

    def response(self, rows: Places = ALL, columns: Places = ALL, adjoint: Complexes | None = None) -> Complexes:
        """Frequencies x rows x columns: signals over inputs. It takes as many solves as the shorter side is long.

        It takes none if the `adjoint` of these rows is given.
        """
        signals, inputs = self._signals[rows], self._inputs[columns]
        direct = self._array(signals, inputs)
        if adjoint is None and len(inputs) < len(signals):
            return direct - self._times(signals, self._variables, self.solve(self._array(self._variables, inputs)))
        reach = (self.adjoint(rows) if adjoint is None else adjoint).transpose(0, 2, 1)
        return direct - self._times(self._variables, inputs, reach, transposed=True).transpose(0, 2, 1)
