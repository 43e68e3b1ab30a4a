"""Files that a release stored. They are never rewritten, and every later release must open them whole."""

import json
import shutil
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
def test_waveforms_that_it_did_not_keep_are_estimated_afresh(folder, tmp_path):
    """By today's estimator, which may differ from the old one, but not by more than either differs from the truth."""
    shutil.copy(folder / "run.h5", path := tmp_path / "raw_only.h5")
    with h5py.File(path, "r+") as file:
        del file["waveforms"], file["spectra"]
    stored, lean = harmoscope.open_run(folder / "run.h5"), harmoscope.open_run(path)
    for meter in stored.meters:
        assert np.array_equal(lean.measured(meter), stored.measured(meter), equal_nan=True)
    for signal in stored.signals:
        base = stored.bench.quantities[signal].base
        assert np.std(lean.waveform(signal) - stored.waveform(signal)) < 0.05 * base, signal
        assert len(lean.spectra(signal)) == len(stored.spectra(signal))


def layout(path):
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        tables = {name: (file[name].dtype, file[name].shape[1:]) for name in names if name != "spectra"}
        texts = file["settings"][()], file["changes"][()].tobytes().splitlines()[0], file["summary"][0]
        attributes = {key: type(value) for key, value in file.attrs.items()}
        return tables.items(), attributes.items(), *(set(json.loads(text)) for text in texts)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_new_run_file_is_laid_out_as_a_stored_one(folder, tmp_path):
    """Users' own programs read run files too. Things may be added, but any other change needs a new format version."""
    harmoscope.replay(folder / "bench.toml", folder / "run.h5", out=tmp_path / "new.h5")
    for new, stored in zip(layout(tmp_path / "new.h5"), layout(folder / "run.h5"), strict=True):
        assert stored <= new
