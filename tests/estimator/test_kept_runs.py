"""A run that is kept in memory."""

import pickle

import numpy as np

import harmoscope
from harmoscope.io_drivers.plant import Plant


def test_its_pickle_holds_the_run_and_no_unused_memory():
    raw = Plant(harmoscope.load_bench("five_node")).advance(7000)[0]
    run = harmoscope.replay("five_node", raw, keep=["raw", "spectra"])
    stored = pickle.dumps(run)
    assert len(stored) < 1.5 * raw.nbytes
    np.testing.assert_array_equal(pickle.loads(stored).spectra("v_4").phase_deg, run.spectra("v_4").phase_deg)
