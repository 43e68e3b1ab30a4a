"""The kernel that reads regular rows of numbers. It marks any other row for `rows.py` to read with care."""

import numpy as np
from numba import njit

from harmoscope.models.arrays import Floats, Ints

_POWERS = 10.0 ** np.arange(309)
_NEWLINE, _RETURN, _TAB, _SPACE, _QUOTE, _PLUS, _MINUS, _ZERO, _COLON, _POINT, _COMMA = b'\n\r\t "+-0:.,'
_A, _E, _N = b"aen"
_LOWER_CASE = 32


@njit(nogil=True, cache=True, error_model="numpy")
def scan_rows(
    data: Ints,
    start: int,
    line: int,
    separator: int,
    decimal: int,
    slots: Ints,
    width: int,
    stamp_cell: int,
    time_slots: int,
    table: Floats,
    places: Ints,
) -> tuple[int, int, int]:
    """Read lines from byte `start` until `table` is full; return the rows read, the next byte and the next line.

    data: bytes that end in a newline. Indices are unsigned, which spares the test for a negative one.
    slots: (cells,) the column of `table` that each cell fills, -1 for none, or -2 if it must be empty.
    width: cells from this one on must be empty.
    stamp_cell: the cell that holds a time of day, or -1. Its date and zone are not read.
    time_slots: how many of the first columns of `table` are times, and so not values.
    places: (rows, 3) each row's line number, its first byte, and 1 if it is not regular.
    """
    one, ten = np.uint64(1), np.uint64(10)
    at, size = np.uint64(start), np.uint64(len(data))
    cells = len(slots)
    tab = _SPACE if separator == _TAB else _TAB
    row = 0
    while at < size and row < len(table):
        first = at
        cell = values = 0
        regular, blank = True, True
        while True:
            byte = data[at]
            quoted = False
            while byte <= _QUOTE and (byte == _SPACE or byte == tab or byte == _RETURN or byte == _QUOTE):  # noqa: SIM109
                quoted ^= byte == _QUOTE
                at += one
                byte = data[at]
            slot = slots[cell] if cell < cells else -1
            value = np.nan
            if byte == _NEWLINE or byte == separator:  # noqa: SIM109
                regular &= not quoted and not 0 <= slot < time_slots
            elif slot < 0 or cell == stamp_cell:
                blank = False
                regular &= cell < width and slot != -2
                colons, group, minutes, scale = 0, 0.0, 0.0, 0.0
                while byte != _NEWLINE and (quoted or (byte != separator and (separator != _SPACE or byte > _SPACE))):
                    quoted ^= byte == _QUOTE
                    if cell == stamp_cell and value != value:
                        if _ZERO <= byte < _COLON:
                            group = 10.0 * group + (byte - _ZERO)
                            scale *= 10.0
                        elif byte == _COLON:
                            minutes = 60.0 * minutes + group
                            colons, group = colons + 1, 0.0
                        elif colons == 0:
                            group = 0.0
                        elif scale == 0.0 and (byte == _POINT or byte == _COMMA):  # noqa: SIM109
                            scale = 1.0
                        else:
                            value = 60.0 * minutes + group / max(scale, 1.0)
                    at += one
                    byte = data[at]
                if cell == stamp_cell:
                    regular &= colons == 2
                    if value != value:
                        value = 60.0 * minutes + group / max(scale, 1.0)
            else:
                blank = False
                values += slot >= time_slots
                sign = 1.0 - 2.0 * (byte == _MINUS)
                at += np.uint64((byte == _MINUS) | (byte == _PLUS))
                mantissa, power, begin = np.uint64(0), 0, at
                digit = np.uint64(data[at] - _ZERO)
                while digit < ten:
                    mantissa = mantissa * ten + digit
                    at += one
                    digit = np.uint64(data[at] - _ZERO)
                digits = np.int64(at - begin)
                regular &= bool(digits < 20)
                if data[at] == decimal and (quoted or decimal != separator):
                    at += one
                    digit = np.uint64(data[at] - _ZERO)
                    while digit < ten:
                        if mantissa < np.uint64(10**17):  # later digits are beyond a double
                            mantissa = mantissa * ten + digit
                            power -= 1
                        digits += 1
                        at += one
                        digit = np.uint64(data[at] - _ZERO)
                if digits and data[at] | _LOWER_CASE == _E:
                    at += one
                    step = 1 - 2 * (data[at] == _MINUS)
                    at += np.uint64((data[at] == _MINUS) | (data[at] == _PLUS))
                    exponent, begin = 0, at
                    while _ZERO <= data[at] < _COLON and exponent < 1000:
                        exponent = 10 * exponent + (data[at] - _ZERO)
                        at += one
                    regular &= bool(at > begin)
                    power += step * exponent
                if digits and -300 < power < 290:
                    value = sign * (mantissa / _POWERS[-power] if power <= 0 else mantissa * _POWERS[power])
                elif (
                    at == begin
                    and not digits
                    and slot >= time_slots
                    and data[at] | _LOWER_CASE == _N
                    and data[at + one] | _LOWER_CASE == _A
                    and data[at + one + one] | _LOWER_CASE == _N
                ):
                    at += np.uint64(3)
                else:
                    regular = False
                byte = data[at]
                if quoted or (byte != separator and byte != _NEWLINE):
                    if separator == _SPACE and not quoted and byte == _TAB:
                        byte = _SPACE
                    while byte != separator and (byte == _SPACE or byte == tab or byte == _RETURN or byte == _QUOTE):  # noqa: SIM109
                        quoted ^= byte == _QUOTE
                        at += one
                        byte = data[at]
                    regular &= not quoted and (byte == separator or byte == _NEWLINE)  # noqa: SIM109
            if slot >= 0:
                table[row, slot] = value
            cell += 1
            if byte == _NEWLINE or not regular:
                break
            at += one
        while data[at] != _NEWLINE:
            blank = False
            at += one
        at += one
        if not blank:
            places[row, 0], places[row, 1] = line, first
            places[row, 2] = not regular or cell < cells or values == 0
            row += 1
        line += 1
    return row, np.int64(at), line  # type: ignore[return-value]
