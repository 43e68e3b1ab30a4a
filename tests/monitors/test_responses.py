"""The low-rank shortcuts, against models that are built afresh."""

from dataclasses import replace

import numpy as np
import pytest

import harmoscope
from harmoscope.models.frequency import network as by_orders
from harmoscope.models.statespace.model import build_network
from harmoscope.rt_core.dsp.cycle_phasors import CyclePhasors
from harmoscope.rt_core.monitors.signatures import Ports, Signatures

ORDERS = np.arange(1, 8)


def rebuilt(bench):
    network = build_network(bench)
    return network.response(ORDERS * bench.frequency_hz, network.rows(meter.signal for meter in bench.meters))


@pytest.mark.parametrize("most_dense", [0, 10**9])
@pytest.mark.parametrize(("name", "switched"), [("five_node", []), ("five_node", ["L34"]), ("three_phase", ["L23"])])
def test_switching_is_a_low_rank_update(name, switched, most_dense, monkeypatch):
    monkeypatch.setattr(by_orders, "_MOST_DENSE_VALUES", most_dense)
    bench = harmoscope.load_bench(name)
    response = Signatures(Ports(bench), switched, bench.frequency_hz, ORDERS[-1])
    np.testing.assert_allclose(response.inputs[ORDERS], rebuilt(bench.switched(switched)), rtol=2e-3, atol=2e-3)
    for k, branch in enumerate(response.branches):
        expected = rebuilt(bench.switched({*switched} ^ {branch}))
        np.testing.assert_allclose(response.with_each_switched(ORDERS)[:, k], expected, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize(("element", "key"), [("L23", "l_h"), ("L25", "r_ohm"), ("Load4", "c_f"), ("Load3", "r_ohm")])
def test_each_value_has_a_port_that_gives_its_derivative(element, key):
    bench = harmoscope.load_bench("five_node")
    nudged = [replace(e, **{key: (getattr(e, key)[0] * 1.0001,)}) if e.name == element else e for e in bench.elements]
    slope = (rebuilt(replace(bench, elements=tuple(nudged))) - rebuilt(bench)) / 1e-4
    response = Signatures(Ports(bench), (), bench.frequency_hz, ORDERS[-1])
    ports = np.einsum("hmp,hip->phmi", response.value_ports[ORDERS], response.drives[ORDERS])
    assert min(np.abs(sign * port - slope).max() for port in ports for sign in (1, -1)) < 0.01 * np.abs(slope).max()


@pytest.mark.parametrize(("period", "ratio"), [(512, 0.997), (401, 1.05), (33.3, 0.9)])
def test_cycles_find_the_frequency_and_the_phasors(period, ratio):
    phase = 2 * np.pi * ratio / period * np.arange(round(40 * period))
    samples = (0.2 + np.sqrt(2) * (3 * np.cos(phase) + 0.5 * np.cos(5 * phase + 1)))[:, None]
    samples[::211] = np.nan
    cycles, at = CyclePhasors(period, np.array([2.0])), 0
    for _ in range(10):
        stop = at + 3 * cycles.length
        cycles.add(cycles.fit(samples[at:stop]), np.array([1e3]))
        cycles.follow(samples[:stop], np.array([1e3]))
        at = stop
    mean = cycles.phasors.mean(axis=0)[:, 0]
    assert cycles.ratio == pytest.approx(ratio, abs=4e-4)
    assert np.abs(mean[[0, 1, 5]]) == pytest.approx([0.1, 1.5, 0.25], abs=0.006)
    assert np.angle(mean[5] / mean[1] ** 5) == pytest.approx(1, abs=0.03)
