"""Files that a release stored. They are never rewritten, and every later release must open them whole."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest

import harmoscope

pytestmark = pytest.mark.filterwarnings("ignore::harmoscope.HarmoscopeWarning")
FOLDERS = sorted(Path(__file__).parent.glob("format_*"))


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_stored_run_opens_with_all_that_it_holds(folder, tmp_path):
    bench, run = harmoscope.load_bench(folder / "bench.toml"), harmoscope.open_run(folder / "run.h5")
    assert run.signals == bench.signals and run.bench.elements == bench.elements and run.bench.meters == bench.meters
    with h5py.File(folder / "run.h5") as file:
        for column, signal in enumerate(run.signals):
            assert np.array_equal(run.waveform(signal), file["waveforms"][:, column])
            assert np.array_equal(run.spectra(signal).rms, file["spectra/rms"][:, column], equal_nan=True)
    assert [(event["kind"], event["value"]) for event in run.events] == [("gap", 4)]
    assert [meter["signal"] for meter in run.validation] == ["i_Dimmer"]
    harmoscope.export(run, waveforms=tmp_path / "w.csv", spectra=tmp_path / "s.csv", events=tmp_path / "e.json")


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_its_recorded_changes_still_give_its_estimates(folder):
    """A run that kept only its raw samples depends on this, so the models of the inputs are part of the format."""
    stored, again = harmoscope.open_run(folder / "run.h5"), harmoscope.replay(folder / "bench.toml", folder / "run.h5")
    for signal, quantity in stored.bench.quantities.items():
        np.testing.assert_allclose(again.waveform(signal), stored.waveform(signal), atol=1e-5 * quantity.base)


def layout(path):
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        tables = {name: (file[name].dtype, file[name].shape[1:]) for name in names if name != "spectra"}
        texts = file["settings"][()], file["changes"][()].tobytes().splitlines()[0], file["summary"][0]
        return tables, {key: type(value) for key, value in file.attrs.items()}, [set(json.loads(t)) for t in texts]


def test_a_new_run_file_is_laid_out_as_the_latest_stored_one(tmp_path):
    """Users' own programs read run files too. Another layout needs another format version."""
    harmoscope.replay(FOLDERS[-1] / "bench.toml", FOLDERS[-1] / "run.h5", out=tmp_path / "new.h5")
    assert layout(tmp_path / "new.h5") == layout(FOLDERS[-1] / "run.h5")
