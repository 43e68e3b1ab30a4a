"""The scores on the shared records, which ngspice made."""

import numpy as np
import pytest

import harmoscope
from support.outside import shared
from support.records import record
from support.spice_cases import SPECTRUM_SCORES, WAVE_SCORES, scores_of

AT_MOST = {
    ("five_node", "five_node_steps"): (0.0034, 0.0055, 0.031, 0.012, 0.085, 0.02),
    ("radial", "radial_steps"): (0.016, 0.036, 0.038, 0.065, 0.047, 0.1),
    ("three_phase", "three_phase"): (0.0026, 0.0024, 0.019),
}


def scores(bench, name, folder, **options):
    truth = record(name)[1]
    return scores_of(harmoscope.replay(bench, shared("records", f"{name}.csv"), **options), truth, folder)


@pytest.mark.parametrize(("bench", "name"), AT_MOST)
def test_the_default_settings_meet_their_targets(bench, name, tmp_path):
    found = scores(shared("benches", f"{bench}.toml"), name, tmp_path)
    for key, limit in zip(WAVE_SCORES + SPECTRUM_SCORES, AT_MOST[bench, name], strict=False):
        assert found[key] <= limit, key
    assert found["frequency_error_hz"] <= 0.005
    assert 0.85 <= found["within_2_sigma"] <= 0.99


def test_the_error_bars_stay_honest_on_a_rough_bench(tmp_path):
    found = scores("five_node", "five_node_rough", tmp_path)
    assert found["rmse_mean"] <= 0.0095 and found["within_2_sigma"] >= 0.8


def test_classic_has_the_published_methods_errors(tmp_path):
    found = scores(shared("cases", "harmonic", "five_node.toml"), "five_node_steps", tmp_path, method="classic")
    keys = (*WAVE_SCORES, *SPECTRUM_SCORES[:2])
    assert np.round([found[key] for key in keys], 4).tolist() == [0.0130, 0.0248, 0.0832, 0.0295, 0.0898]
