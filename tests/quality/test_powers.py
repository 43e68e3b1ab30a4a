import numpy as np
import pytest
from pytest import approx

from harmoscope import HarmoscopeWarning, analyze
from support.waves import three_phases, times, wave

T = times(0.5, 6400)
PHASES = {"a": (230.0, 0.0), "b": (210.0, -115.0), "c": (240.0, 123.0)}


def rms(samples):
    return np.sqrt(np.mean(samples**2))


def unbalanced():
    columns = {f"V{phase}": wave(T, 50, {1: part, 3: 9.0}) for phase, part in PHASES.items()}
    currents = {"a": (10.0, -20.0), "b": (4.0, -170.0), "c": (7.0, 100.0)}
    return columns | {
        f"I{phase}": wave(T, 50, {1: part, 3: 2.0, 5: (1.0, part[1])}) for phase, part in currents.items()
    }


def test_the_example_of_ieee_1459():
    v = wave(T, 59.7, {1: 100.0, 3: (8, -70), 5: (15, 140), 7: (5, 20)})
    i = wave(T, 59.7, {1: (100, -30), 3: (20, -165), 5: (15, 234), 7: (10, 234)})
    (power,) = analyze({"v": v, "i": i}, rate_hz=6400).powers
    printed = {"p_w": 8589.16, "p1_w": 8660.25, "q1_var": 5000, "s_va": 10517.49, "sn_va": 3258.47}
    printed |= {"di_var": 2692.58, "dv_var": 1772.00, "sh_va": 477.13, "pf": 0.81665}
    assert {key: power[key] for key in printed} == approx(printed, rel=1e-4)


def test_unbalance_matches_the_formula_of_the_line_voltages():
    (found, _) = analyze(unbalanced(), rate_hz=6400).unbalance
    phasors = np.array([size * np.exp(1j * np.radians(deg)) for size, deg in PHASES.values()])
    lines = abs(phasors - np.roll(phasors, 1))
    root = np.sqrt(3 - 6 * (lines**4).sum() / (lines**2).sum() ** 2)
    assert found["negative_pct"] == approx(100 * np.sqrt((1 - root) / (1 + root)), abs=1e-3)
    assert found["zero_rms"] == approx(abs(phasors.mean()), abs=1e-3)


def test_effective_powers_on_four_wires():
    columns = unbalanced()
    v, i = (np.array([columns[letter + phase] for phase in "abc"]) for letter in "VI")
    ve = np.sqrt((9 * rms(v) ** 2 + 3 * rms(v - np.roll(v, 1, 0)) ** 2) / 18)
    ie = np.sqrt(rms(i) ** 2 + rms(i.sum(axis=0)) ** 2 / 3)
    (total,) = analyze(columns, rate_hz=6400).three_phase_powers
    assert [total["se_va"], total["total_p_w"]] == approx([3 * ve * ie, 3 * np.mean(v * i)], rel=1e-5)


def test_line_voltages_give_the_powers_of_three_wires():
    columns = unbalanced()
    columns["Ic"] = -columns["Ia"] - columns["Ib"]
    lines = {f"V{p}{q}": columns[f"V{p}"] - columns[f"V{q}"] for p, q in ("ab", "bc", "ca")}
    lines |= {name: columns[name] for name in ("Ia", "Ib", "Ic")}
    by_phase, by_line = (analyze(recording, rate_hz=6400) for recording in (columns, lines))
    assert by_line.powers == []
    assert list(by_line.three_phase_powers[0].values())[2:] == approx(
        list(by_phase.three_phase_powers[0].values())[2:], rel=1e-4
    )


def test_phases_that_turn_backwards():
    columns = three_phases("U_", T, 50, {1: 230.0}) | three_phases("I_", T, 50, {1: 5.0}, -30)
    swapped = {name.translate(str.maketrans("bc", "cb")): samples for name, samples in columns.items()}
    with pytest.warns(HarmoscopeWarning, match="a, c, b"):
        quality = analyze(swapped, rate_hz=6400)
    assert [found["negative_pct"] for found in quality.unbalance] == approx([0, 0], abs=1e-3)
    assert quality.three_phase_powers[0]["positive_q1_var"] == approx(3 * 230 * 5 / 2, rel=1e-5)


@pytest.mark.parametrize(
    ("names", "options"),
    [
        ("U_L1,U_L2,U_L3,I_L1,I_L2,I_L3", {}),
        ("5-Ua,6-Ub,7-Uc,1-Ia,2-Ib,3-Ic", {}),
        ("HV Bus VR,HV Bus VS,HV Bus VT,HV IR,HV IS,HV IT", {}),
        ("voltage 1,voltage 2,voltage 3,current 1,current 2,current 3", {}),
        ("p,q,z,k,m,n", {"voltages": ["p", "q", "z"], "currents": ["k", "m", "n"]}),
    ],
)
def test_phases_are_found_by_their_names(names, options):
    names = names.split(",")
    quality = analyze(dict(zip(names, unbalanced().values(), strict=True)), rate_hz=6400, **options)
    assert [found["phases"] for found in quality.unbalance] == [names[:3], names[3:]]
    assert [(power["voltage"], power["current"]) for power in quality.powers] == list(
        zip(names, names[3:], strict=False)
    )


@pytest.mark.parametrize("phases", [[""], ["_a", "_b", "_c"]])
def test_a_benchs_line_currents_take_their_power_at_their_node(phases):
    levels = {"v_2": 100.0, "v_12": 200.0, "i_L1_12": 1.0, "i_L1_2": 3.0}
    columns = {
        name + phase: wave(T, 50, {1: level}, -120 * k)
        for name, level in levels.items()
        for k, phase in enumerate(phases)
    }
    powers = analyze(columns, rate_hz=6400).powers
    assert [power["p_w"] for power in powers] == approx([200] * len(phases) + [300] * len(phases))


def test_numbered_nodes_are_not_phases():
    assert analyze({f"v_{node}": wave(T, 50, {1: 230.0}, -node) for node in (1, 2, 3)}, rate_hz=6400).unbalance == []
