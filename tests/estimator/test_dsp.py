import numpy as np
import pytest

from harmoscope.common.slabs import Slabs
from harmoscope.rt_core.dsp.buffer import SampleBuffer
from harmoscope.rt_core.dsp.differences import difference_powers


@pytest.mark.parametrize(("rows", "columns"), [(0, 2), (7, 1), (100, 6), (333, 11)])
def test_difference_powers_are_those_of_numpy(rows, columns):
    samples = np.random.default_rng(rows).normal(size=(rows + 6, columns))
    samples[5, 0] = np.nan
    second = samples[6:] - 2 * samples[3:-3] + samples[:-6]
    found = difference_powers(samples, (0, 3, 6), (1.0, -2.0, 1.0), rows)
    assert found == pytest.approx(np.nansum(second**2, axis=0) / max(rows, 1))


@pytest.mark.parametrize("seed", range(5))
def test_a_buffer_gives_borrowed_rows_as_it_does_its_own(seed):
    rng, stream, buffer = np.random.default_rng(seed), np.arange(6000.0).reshape(-1, 2), SampleBuffer(2)
    while buffer.end < 2900:
        block = stream[buffer.end : buffer.end + rng.integers(100)].copy()
        with buffer.borrowing(block):
            for _ in range(3):
                start, stop = sorted(rng.integers(buffer.start, buffer.end + 1, 2))
                assert np.array_equal(buffer[start:stop], stream[start:stop])
                buffer.forget_before(start - rng.integers(60))
        block[:] = np.nan
        assert np.array_equal(buffer[buffer.start : buffer.end], stream[buffer.start : buffer.end])


@pytest.mark.parametrize("seed", range(3))
def test_a_buffer_is_a_delay_line_of_any_length(seed):
    rng, stream, buffer = np.random.default_rng(seed), np.arange(6000.0).reshape(-1, 2), SampleBuffer(2)
    while buffer.end < 2900:
        start, block = buffer.start, stream[buffer.end : buffer.end + rng.integers(100)].copy()
        stop = rng.integers(start, buffer.end + len(block) + 1)
        taken = buffer.exchange(block, stop)
        block[:] = np.nan
        assert np.array_equal(taken, stream[start:stop]) and buffer.start == stop


def test_arrays_from_slabs_do_not_overlap():
    slabs, shapes = Slabs(), np.random.default_rng(0).integers(0, 40, (200, 2)).tolist()
    arrays = [slabs.empty(*shape) for shape in shapes]
    for number, array in enumerate(arrays):
        array[:] = number
    assert all(list(a.shape) == shapes[k] and (a == k).all() for k, a in enumerate(arrays))
