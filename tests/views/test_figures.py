import re
from itertools import pairwise
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest

import harmoscope
from harmoscope.plots.canvas import COLOUR_MAP
from support.view_benches import AWKWARD


def texts(path):
    return [node.text for node in ElementTree.parse(path).iter("{http://www.w3.org/2000/svg}text")]


@pytest.mark.parametrize(("ending", "start"), [("pdf", b"%PDF"), ("SVG", b"<?xml"), ("png", b"\x89PNG")])
def test_the_ending_chooses_the_format(cli, run_path, tmp_path, ending, start):
    out, before = tmp_path / f"figure.{ending}", dict(mpl.rcParams.find_all("font"))
    words = "plot", run_path, "--out", out, "--kind", "spectra", "--signals", "v_5", "--width-mm", 88
    assert cli(*words, "--log", "--json").json["out"] == str(out)
    assert out.read_bytes().startswith(start)
    assert b"/Type3" not in out.read_bytes()
    assert "--force" in cli(*words).err
    assert dict(mpl.rcParams.find_all("font")) == before


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--out", "f.jpg"], "End it in .pdf"),
        (["--signals", "v_55"], "Did you mean 'v_5'"),
        (["--start-s", "9"], "no sample lies between"),
        (["--start-s", "nan"], "not a number"),
        (["--max-order", "51"], "from 2 to 50"),
        (["--width-mm", "1e6"], "60 to 1000"),
        (["--kind", "comparison", "--signals", "v_3"], "both estimated and metered"),
    ],
)
def test_bad_choices_are_refused_and_leave_no_file(cli, run_path, tmp_path, monkeypatch, flags, words):
    monkeypatch.chdir(tmp_path)
    result = cli("plot", run_path, "--out", "f.pdf", *flags)
    assert result.code == 2
    assert words in result.err
    assert not list(tmp_path.iterdir())


def test_a_waveform_is_the_runs_own_with_its_meter_over_it(run):
    (axes,) = run.plot_waveforms("v_5", start_s=0.1, end_s=0.15).axes
    estimate, dots = axes.lines
    assert estimate.get_ydata() == pytest.approx(run.waveform("v_5", 0.1, 0.15))
    assert set(dots.get_ydata()) <= set(run.measured("v_5", 0.1, 0.15))
    assert (estimate.get_label(), dots.get_label()) == ("estimated", "measured")
    assert estimate.get_color() != dots.get_color()
    assert [veil.get_label() for veil in run.plot_waveforms("v_5", start_s=0.47).axes[0].collections] == [
        "samples lost"
    ]


def test_a_spectrum_shows_the_known_harmonic_and_its_limit(analysed):
    mains, dead, battery = analysed.plot_spectra(limits="en50160").axes
    heights = mains.patches[0].get_data().values[::2]
    assert heights == pytest.approx(4.0 * (np.arange(2, 51) == 5), abs=0.01)
    assert [[4.5, 6], [5.5, 6]] in [segment.tolist() for segment in mains.collections[-1].get_segments()]
    assert [axes.get_title("right") for axes in (dead, battery)] == ["no THD"] * 2


def test_the_comparison_has_measured_estimated_and_error_on_one_scale(run):
    measured, estimated, error = (axes.images[0].get_array() for axes in run.plot_comparison(["v_5"]).axes[:3])
    spectra = run.spectra("v_5", measured=True)
    third_pct = 100 * spectra.rms[:, 3].mean() / spectra.rms[:, 1].mean()
    assert np.asarray(measured[0, 1]) == pytest.approx(COLOUR_MAP(np.log10(third_pct / 0.01) / 3), abs=0.02)
    assert np.abs(measured - estimated)[0, :10].max() < 0.1
    assert error[0, 1, :3].min() > 0.6


def test_three_phases_share_their_axes_and_trends_follow_the_windows(three_phase, run):
    (axes,) = three_phase.plot_waveforms(["v_4"]).axes
    assert [line.get_label()[-1] for line in axes.lines] == ["a", "b", "c"]
    assert run.plot_trends(["v_3"]).axes[0].lines[0].get_ydata() == pytest.approx(run.spectra("v_3").thd_pct)


def test_a_phase_has_the_legends_colour_on_all_axes(three_phase):
    figure = three_phase.plot_waveforms(["v_3_b", "v_3_c", "v_4_c", "i_Drive"])
    (legend,) = figure.legends
    keys = {text.get_text(): line.get_color() for text, line in zip(legend.texts, legend.legend_handles, strict=True)}
    assert list(keys) == [f"estimated, phase {phase}" for phase in "abc"] and len(set(keys.values())) == 3
    assert all(line.get_color() == keys[line.get_label()] for axes in figure.axes for line in axes.lines)


def test_a_comparison_fits_one_column(run):
    figure = run.plot_comparison(["v_5"], width_mm=88)
    figure.draw_without_rendering()
    for texts in ([axes._left_title for axes in figure.axes[:3]], figure.axes[0].get_xticklabels()):
        boxes = [text.get_window_extent() for text in texts]
        assert len(boxes) > 1 and all(left.x1 < right.x0 for left, right in pairwise(boxes))


def test_orders_can_be_read_in_an_overview_of_one_column(run):
    figure = run.plot("overview", ["v_5"], width_mm=88)
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[1].get_xticklabels()]
    assert len(boxes) > 2 and all(right.x0 - left.x1 > left.width / 4 for left, right in pairwise(boxes))


@pytest.mark.parametrize("kind", ["diagram", "map"])
def test_names_stay_text(awkward, tmp_path, kind):
    awkward.plot(kind, out=tmp_path / "f.svg")
    assert any(text and text.endswith("\\frac$2") for text in texts(tmp_path / "f.svg"))


def test_what_a_run_lacks_is_said(analysed, replay):
    with pytest.raises(harmoscope.InputError, match="no bench"):
        analysed.plot("diagram")
    with pytest.raises(harmoscope.InputError, match="Did you mean 'spectra'"):
        analysed.plot("spectrum")
    with pytest.raises(harmoscope.InputError, match="no spectra"):
        replay(keep=["waveforms"]).plot_trends()
    with pytest.raises(harmoscope.InputError, match="--keep"):
        replay(keep=["events"]).plot()


def test_a_notebook_shows_runs_spectra_and_figures(run, analysed):
    assert f"{run.spectra('v_5').thd_pct[-1]:.2f} %" in run._repr_html_()
    assert "THD 4.00 %" in re.sub("<.*?>", "", analysed.spectra("v_mains")._repr_html_())
    assert "<img" not in analysed._repr_html_() + analysed.spectra(AWKWARD)._repr_html_()
    assert analysed.plot_waveforms("_battery")._repr_png_().startswith(b"\x89PNG")


def test_frames_match_the_exported_files(run, tmp_path):
    chosen = {"signals": ["v_5", "i_NL5"], "start_s": 0.15, "end_s": 0.65}
    harmoscope.export(run, waveforms=tmp_path / "w.csv", spectra=tmp_path / "s.csv", **chosen)
    loose = {"check_dtype": False, "rtol": 1e-3, "atol": 1e-4}
    pd.testing.assert_frame_equal(run.to_pandas(**chosen).reset_index(), pd.read_csv(tmp_path / "w.csv"), **loose)
    pd.testing.assert_frame_equal(run.to_pandas("spectra", **chosen), pd.read_csv(tmp_path / "s.csv"), **loose)
    assert len(run.spectra("v_5").to_pandas()) == 4 * 51
    assert run.to_pandas("measured").v_2.isna().sum() == 60
    assert run.to_pandas("events").query("kind == 'gap'").value.tolist() == [60]
    assert run.to_pandas("events", end_s=0.1).empty
