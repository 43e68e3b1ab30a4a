"""Matrix products, modal steps and vector values in explicit vector instructions, for use inside Numba kernels.

At the sizes of a bench, BLAS spends as long on calls and packing as on arithmetic, and LLVM does not vectorise
loops this short. LLVM lowers these operations to whatever the processor has.
Nothing here checks bounds: every array is C-contiguous, float64 unless an operation says otherwise, and sized by the
caller.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from harmoscope.common.jit import FUSED, REORDERED, inner
from harmoscope.common.types import Floats, Ints

LANES = 4  # floats in one AVX register: rows are padded to whole ones
WIDTH = 8  # floats in a vector value: one line of the cache, and one AVX-512 register
# Code for a processor that the user names may be cached for other machines too, so it must not depend on this one.
_FOR_HOST = vars(config)["CPU_NAME"] is None and vars(config)["CPU_FEATURES"] is None
_PANEL_LANES = WIDTH if _FOR_HOST and binding.get_host_cpu_features().get("avx512f") else LANES
PANEL = 3 * _PANEL_LANES  # columns of a product that are formed at once. The result has the same bits either way


def padded(count: int, multiple: int = LANES) -> int:
    return -(-count // multiple) * multiple


def aligned_empty(*shape: int) -> Floats:
    """An array that starts on a line of the cache, since a vector across two lines is slow."""
    room = np.empty(math.prod(shape) + WIDTH)
    skip = -room.ctypes.data // room.itemsize % WIDTH  # `__array_interface__` stalls for a millisecond now and then
    return room[skip : skip - WIDTH].reshape(shape)


def lanes_for(columns: Sequence[int]) -> Ints:
    """These columns as `gather` takes them: whole vectors, with the last column repeated."""
    return np.array([*columns, *[columns[-1]] * (-len(columns) % WIDTH)], np.int64)


def pack(weights: Floats, columns: int = PANEL) -> Floats:
    """Lay a depth x width matrix out as panels x depth x columns, which is how `multiply` reads it."""
    depth, width = weights.shape
    whole = np.zeros((depth, padded(width, columns)))
    whole[:, :width] = weights
    panels = aligned_empty(whole.shape[1] // columns, depth, columns)
    panels[:] = whole.reshape(depth, -1, columns).transpose(1, 0, 2)
    return panels


class _Emitter:
    """Loads, stores and arithmetic on vectors of `lanes` floats. Array arguments become pointers to their data."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any, lanes: int = LANES) -> None:
        self.builder, self.vector = builder, ir.VectorType(ir.DoubleType(), lanes)
        self.zero = ir.Constant(self.vector, None)
        self.arguments = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else context.cast(builder, value, kind, types.int64 if isinstance(kind, types.Integer) else kind)
            for kind, value in zip(signature.args, arguments, strict=True)
        ]

    def at(self, pointer: Any, offset: Any, times: int = 1) -> Any:
        offset = ir.Constant(ir.IntType(64), offset) if isinstance(offset, int) else offset
        return self.builder.gep(pointer, [self.builder.mul(offset, ir.Constant(offset.type, times))])

    def load(self, pointer: Any) -> Any:
        return self.builder.load(self.builder.bitcast(pointer, self.vector.as_pointer()), align=8)

    def store(self, value: Any, pointer: Any) -> None:
        self.builder.store(value, self.builder.bitcast(pointer, self.vector.as_pointer()), align=8)

    def shuffle(self, left: Any, right: Any, lanes: list[int]) -> Any:
        return self.builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes))

    def spread(self, value: Any) -> Any:
        empty = ir.Constant(self.vector, ir.Undefined)
        return self.shuffle(
            self.builder.insert_element(empty, value, ir.IntType(32)(0)), empty, [0] * self.vector.count
        )

    def add_product(self, total: Any, left: Any, right: Any) -> Any:
        return self.builder.fadd(total, self.builder.fmul(left, right, flags=["contract"]), flags=["contract"])


def _tile(rows: int, vectors: int, lanes: int) -> Callable[..., None]:
    """An operation that forms rows x (vectors * lanes) entries of a product, with every sum in a register."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit = _Emitter(context, builder, signature, arguments, lanes)
        left, left_at, left_stride, panels, panel_at, depth, out, out_at, out_stride = emit.arguments
        left_rows = [emit.at(emit.at(left, left_at), left_stride, row) for row in range(rows)]
        sums = [[cgutils.alloca_once_value(builder, emit.zero) for _ in range(vectors)] for _ in range(rows)]
        with cgutils.for_range(builder, depth) as loop:
            line = emit.at(emit.at(panels, panel_at), loop.index, PANEL)
            weights = [emit.load(emit.at(line, k * lanes)) for k in range(vectors)]
            for left_row, row_sums in zip(left_rows, sums, strict=True):
                value = emit.spread(builder.load(emit.at(left_row, loop.index)))
                for total, weight in zip(row_sums, weights, strict=True):
                    builder.store(emit.add_product(builder.load(total), value, weight), total)
        for row, row_sums in enumerate(sums):
            for k, total in enumerate(row_sums):
                emit.store(builder.load(total), emit.at(emit.at(emit.at(out, out_at), out_stride, row), k * lanes))

    @intrinsic
    def tile(_: Any, a: Any, a_at: Any, a_step: Any, b: Any, b_at: Any, n: Any, c: Any, c_at: Any, c_step: Any) -> Any:
        return types.void(a, a_at, a_step, b, b_at, n, c, c_at, c_step), generate

    return tile


# Twelve sums, or eight, keep both multipliers of a core busy and fit its sixteen registers.
_wide_tile, _wide_row = _tile(4, 3, _PANEL_LANES), _tile(1, 3, _PANEL_LANES)
_tall_tile, _tall_row = _tile(8, 1, _PANEL_LANES), _tile(1, 1, _PANEL_LANES)
_last_tile, _last_row = _tile(8, 1, LANES), _tile(1, 1, LANES)


@inner()
def multiply(left: Floats, left_at: int, rows: int, panels: Floats, width: int, out: Floats, out_at: int) -> None:
    """Rows of `left` times packed weights, into rows of `out`. Each `_at` is the flat index of the first entry.

    `width` is a multiple of LANES. A row's result is the same however many rows are done at once.
    """
    depth, left_step, out_step = panels.shape[1], left.shape[1], out.shape[1]
    column = 0
    while column < width:
        columns = PANEL if width - column >= PANEL else min(width - column, _PANEL_LANES)
        at, tiled = column // PANEL * depth * PANEL + column % PANEL, 4 if columns == PANEL else 8
        row = 0
        while row < rows:
            source, target = left_at + row * left_step, out_at + row * out_step + column
            whole = rows - row >= tiled
            if columns == PANEL and whole:
                _wide_tile(left, source, left_step, panels, at, depth, out, target, out_step)
            elif columns == PANEL:
                _wide_row(left, source, left_step, panels, at, depth, out, target, out_step)
            elif columns == _PANEL_LANES and whole:
                _tall_tile(left, source, left_step, panels, at, depth, out, target, out_step)
            elif columns == _PANEL_LANES:
                _tall_row(left, source, left_step, panels, at, depth, out, target, out_step)
            elif whole:
                _last_tile(left, source, left_step, panels, at, depth, out, target, out_step)
            else:
                _last_row(left, source, left_step, panels, at, depth, out, target, out_step)
            row += tiled if whole else 1
        column += columns


@inner(REORDERED)
def dot(left: Floats, right: Floats) -> float:
    """Over the length of `left`."""
    total = 0.0
    for k in range(len(left)):
        total += left[k] * right[k]
    return total


@inner(FUSED, inlined=True)
def power(value: complex) -> float:
    """Its size squared, which takes no root."""
    return value.real * value.real + value.imag * value.imag


@inner()
def ranked(values: Floats, count: int, rank: int) -> float:
    """Sort the first `count` values in place, and give one. They are few, and NumPy's sort is slow to compile."""
    for k in range(1, count):
        value, at = values[k], k
        while at and values[at - 1] > value:
            values[at], at = values[at - 1], at - 1
        values[at] = value
    return values[rank]


class _Vector(types.Type):
    """WIDTH floats as one value, which a kernel can keep in registers from one turn of a loop to the next."""


_VECTOR = _Vector("vector")
register_model(_Vector)(lambda owner, kind: models.PrimitiveModel(owner, kind, ir.VectorType(ir.DoubleType(), WIDTH)))
_operation: Callable[[Any], Callable[..., Any]] = intrinsic  # a caller leaves out the first argument


def _emitted(body: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        emit = _Emitter(context, builder, signature, arguments, WIDTH)
        return body(emit, *emit.arguments)

    return generate


@_operation
def zeros(_: Any) -> Any:
    return _VECTOR(), _emitted(lambda emit: emit.zero)


@_operation
def load(_: Any, array: Any, at: Any) -> Any:
    return _VECTOR(array, types.intp), _emitted(lambda emit, data, at: emit.load(emit.at(data, at)))


@_operation
def load_single(_: Any, array: Any, at: Any) -> Any:
    """From float32."""

    def body(emit: _Emitter, data: Any, at: Any) -> Any:
        pointer = emit.builder.bitcast(emit.at(data, at), ir.VectorType(ir.FloatType(), WIDTH).as_pointer())
        return emit.builder.fpext(emit.builder.load(pointer, align=4), emit.vector)

    return _VECTOR(array, types.intp), _emitted(body)


@_operation
def gather(_: Any, array: Any, at: Any, places: Any, first: Any) -> Any:
    """array[at + places[first : first + WIDTH]], where `places` are int64."""

    def body(emit: _Emitter, data: Any, at: Any, places: Any, first: Any) -> Any:
        builder, vector = emit.builder, emit.zero
        for lane in range(WIDTH):
            value = builder.load(emit.at(emit.at(data, at), builder.load(emit.at(emit.at(places, first), lane))))
            vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
        return vector

    return _VECTOR(array, types.intp, places, types.intp), _emitted(body)


@_operation
def store(_: Any, array: Any, at: Any, vector: Any) -> Any:
    def body(emit: _Emitter, data: Any, at: Any, vector: Any) -> None:
        emit.store(vector, emit.at(data, at))

    return types.void(array, types.intp, _VECTOR), _emitted(body)


@_operation
def add_to(_: Any, array: Any, at: Any, vector: Any) -> Any:
    def body(emit: _Emitter, data: Any, at: Any, vector: Any) -> None:
        emit.store(emit.builder.fadd(emit.load(emit.at(data, at)), vector), emit.at(data, at))

    return types.void(array, types.intp, _VECTOR), _emitted(body)


@_operation
def entry(_: Any, vector: Any, index: Any) -> Any:
    return types.float64(_VECTOR, types.intp), _emitted(lambda emit, *values: emit.builder.extract_element(*values))


@_operation
def add_scaled(_: Any, total: Any, factor: Any, vector: Any) -> Any:
    """total + factor * vector"""
    body = _emitted(lambda emit, total, factor, vector: emit.add_product(total, emit.spread(factor), vector))
    return _VECTOR(_VECTOR, types.float64, _VECTOR), body


@_operation
def add_squared(_: Any, total: Any, vector: Any) -> Any:
    """total + vector^2"""
    return _VECTOR(_VECTOR, _VECTOR), _emitted(lambda emit, total, vector: emit.add_product(total, vector, vector))


@_operation
def add_product(_: Any, total: Any, left: Any, right: Any) -> Any:
    """total + left * right"""
    return _VECTOR(_VECTOR, _VECTOR, _VECTOR), _emitted(_Emitter.add_product)


@_operation
def quotient(_: Any, left: Any, right: Any) -> Any:
    return _VECTOR(_VECTOR, _VECTOR), _emitted(lambda emit, left, right: emit.builder.fdiv(left, right))


@_operation
def add_rotated(_: Any, total: Any, blocks: Any, group: Any, state: Any) -> Any:
    """total + D state, for one group of LANES 2x2 blocks D.

    `blocks` is groups x 2 x 2 x LANES. A state holds the group's LANES first coordinates, then its second ones.
    """

    def body(emit: _Emitter, total: Any, blocks: Any, group: Any, state: Any) -> Any:
        upper, lower = (emit.load(emit.at(emit.at(blocks, group, 2 * WIDTH), row * WIDTH)) for row in range(2))
        for column in range(2):
            own = [*range(column * LANES, (column + 1) * LANES)]
            weights = emit.shuffle(upper, lower, own + [WIDTH + lane for lane in own])
            total = emit.add_product(total, weights, emit.shuffle(state, state, own + own))
        return total

    return _VECTOR(_VECTOR, blocks, types.intp, _VECTOR), _emitted(body)


@_operation
def where_known(_: Any, test: Any, vector: Any) -> Any:
    """The vector, with zero where `test` is NaN."""

    def body(emit: _Emitter, test: Any, vector: Any) -> Any:
        return emit.builder.select(emit.builder.fcmp_ordered("ord", test, test), vector, emit.zero)

    return _VECTOR(_VECTOR, _VECTOR), _emitted(body)


def _choice(relation: str) -> Callable[..., Any]:
    def body(emit: _Emitter, left: Any, right: Any) -> Any:
        return emit.builder.select(emit.builder.fcmp_ordered(relation, left, right), left, right)

    return _emitted(body)


@_operation
def larger(_: Any, left: Any, right: Any) -> Any:
    return _VECTOR(_VECTOR, _VECTOR), _choice(">")


@_operation
def smaller(_: Any, left: Any, right: Any) -> Any:
    return _VECTOR(_VECTOR, _VECTOR), _choice("<")
