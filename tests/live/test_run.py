"""Whole runs, with both processes."""

import json
import os
import re
import signal
import struct
import subprocess
import sys
import threading
import time
import warnings
from contextlib import ExitStack, suppress

import h5py
import numpy as np
import psutil
import pytest

import harmoscope
from harmoscope import DeviceError, HarmoscopeWarning, InputError
from harmoscope.api.run import stored_run
from harmoscope.cli import display
from harmoscope.io_drivers.run_file.ordered import OrderedFile
from harmoscope.live import capacity, estimation
from harmoscope.rt_core.kalman.runner import Engine
from harmoscope.rt_core.periodic.stage import PeriodicStage
from harmoscope.rt_core.pipeline import Pipeline
from harmoscope.rt_core.realtime.queues import SampleBatch
from harmoscope.rt_core.settings import Settings
from harmoscope.rt_core.spectra.solver import SpectrumSolver
from support.outside import absent
from support.stand_ins.wires import (
    HOST,
    OUTPUTS,
    PATIENCE_S,
    bench_text,
    free_port,
    make_bench,
    meanwhile,
    opal,
    plant_samples,
    read_opal,
    send_samples,
    udp_end,
    wait_until,
)


def udp_source():
    port = free_port()
    return port, f"opal+udp://{HOST}:{port}"


def rows_in(path):
    with suppress(OSError), h5py.File(path, "r") as file:
        return len(file["raw"])
    return 0


def test_run_shows_every_node_of_the_simulated_bench(cli):
    result = cli("run", "--seconds", 0.25)
    assert result.code == 0 and "7680 samples" in result.out and "simulated plant" in result.err
    rows = {line.split()[0]: line.split() for line in result.out.splitlines() if line.startswith("v_")}
    assert list(rows) == [f"v_{node}" for node in range(1, 6)]
    assert 110 < float(rows["v_5"][2]) < 125 and 5 < float(rows["v_5"][4]) < 20 and "3:" in rows["v_5"]


def test_a_stream_takes_a_firing_angle_and_draws_on_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(display, "_REDRAW_S", 0)
    bench, others = make_bench(), set(psutil.Process().children())  # an earlier pool leaves its resource tracker
    with harmoscope.stream(bench, "sim?paced=false", signals=["i_NL5"]) as live:
        with display.display(live, quiet=False) as update:
            before = next(block.spectra[0] for block in live if block.spectra).rms[0, 1]
            update()
        with pytest.raises(InputError, match="Did you mean 'NL5'"):
            live.set_firing_deg("NL", 90)
        live.set_firing_deg("NL5", 150)
        next(block for block in live if block.spectra and block.spectra[-1].rms[0, 1] < before / 3)
    assert live.firing_deg == {"NL5": 150} and live.health()["lost_samples"] == 0
    assert "i_NL5" in (shown := capsys.readouterr().out) and "\x1b[" in shown
    assert set(psutil.Process().children()) <= others


def test_lost_packets_keep_their_rows_and_the_run_equals_its_replay(cli, tmp_path):
    (port, url), out, raw = udp_source(), tmp_path / "run.h5", plant_samples()[0]
    ids = [*range(9000), *range(9040, 12000), *range(12001, len(raw))]
    with meanwhile(lambda: wait_until(out.exists) and send_samples(port, raw, ids)):
        result = cli("run", "--source", url, "--seconds", 0.5, "--out", out, "--wait-seconds", PATIENCE_S, "--json")
    found, run = result.json, harmoscope.open_run(out)
    assert (found["samples"], found["lost_samples"], found["overruns"]) == (len(raw), 41, 0)
    assert 0 < found["latency_s"]["median"] <= found["latency_s"]["p99"] <= found["latency_s"]["worst"]
    assert set(found["granted"]) == {"priority", "core", "buffer_s"} and "hours" in result.err
    events = [e for e in run.events if e["kind"] != "device_lost"]  # which is right if this test stalls for a second
    assert [(e["kind"], round(e["t_s"] * 30720), e["value"]) for e in events] == [("gap", 9000, 40), ("gap", 12000, 1)]
    np.testing.assert_array_equal(run.measured("v_2")[ids], raw[ids, 0])
    with pytest.warns(HarmoscopeWarning, match="41 of 15360 samples are lost"):
        again = harmoscope.replay("five_node", out)
    for name, quantity in run.bench.quantities.items():
        np.testing.assert_allclose(again.waveform(name), run.waveform(name), rtol=0, atol=1e-6 * quantity.base)
    np.testing.assert_allclose(again.spectra("v_5").rms, run.spectra("v_5").rms, atol=1e-4)


def test_a_stalled_disk_and_a_slow_reader_cost_no_sample_and_a_full_disk_keeps_the_file(tmp_path, monkeypatch):
    (port, url), out, raw = udp_source(), tmp_path / "run.h5", plant_samples()[0]
    monkeypatch.setattr(estimation, "QUEUE_BYTES", 200_000)
    moving, commit = threading.Event(), OrderedFile.commit

    def full(self):
        raise OSError(28, "No space left on device")

    with (
        pytest.raises(DeviceError, match="No space left"),
        pytest.warns(HarmoscopeWarning) as said,
        harmoscope.stream("five_node", url, out=out, wait_seconds=PATIENCE_S) as live,
    ):
        monkeypatch.setattr(OrderedFile, "commit", lambda self: moving.wait() and commit(self))
        send_samples(port, raw, range(15000))
        moving.set()
        wait_until(lambda: rows_in(out) == 15000 and live.health()["samples"] > 14900)  # the spike guard holds a few
        monkeypatch.setattr(OrderedFile, "commit", full)
        send_samples(port, raw, range(15000, len(raw)))
        assert sum(map(len, live)) < 0  # the error comes first
    assert any("misses blocks" in str(warning.message) for warning in said)
    np.testing.assert_array_equal(stored_run(out).store.read("raw"), raw[:15000])


def test_a_packet_goes_out_for_each_that_comes_in_and_a_dead_loop_still_leaves_the_outputs_safe():
    (port, url), raw, bench = udp_source(), plant_samples()[0], make_bench(OUTPUTS.format(stale_s=1e6))
    estimator, others = harmoscope.Estimator(bench, method="filter"), set(psutil.Process().children(recursive=True))
    expected = estimator.process(raw[:2000]).waveform("v_5") * 0.05
    expected[:1536] = -1.5  # until the filter has found the state
    with udp_end() as (far, far_port):
        options = {"sink": f"opal+udp://{HOST}:{far_port}", "method": "filter", "block_samples": 1}
        with (
            pytest.raises(DeviceError, match="has died"),
            warnings.catch_warnings(action="ignore"),
            harmoscope.stream(bench, url, wait_seconds=PATIENCE_S, **options) as live,
        ):
            for k in range(2000):
                far.sendto(opal(500 + k, raw[k]), (HOST, port))
                assert read_opal(far.recv(99)) == [(500 + k, (pytest.approx(expected[k].clip(-8, 8), abs=1e-6), 0.25))]
            for child in set(psutil.Process().children(recursive=True)) - others:
                with suppress(psutil.NoSuchProcess):  # on Windows, a child's console host goes with it
                    child.kill()
            list(live)
        ((packet_id, values),) = read_opal(far.recv(99))
        assert packet_id >= 2500 and values == (-1.5, 0.25)


@pytest.mark.parametrize("fate", ["kill", "suspend"])
def test_the_outputs_go_safe_while_the_script_holds_the_interpreter(fate):
    (port, url), raw, bench = udp_source(), plant_samples()[0], make_bench(OUTPUTS.format(stale_s=0.3))
    others = set(psutil.Process().children())
    with udp_end() as (far, far_port), suppress(DeviceError), warnings.catch_warnings(action="ignore"):
        sink = f"villas://{HOST}:{far_port}"
        with harmoscope.stream(bench, url, sink=sink, method="filter", wait_seconds=PATIENCE_S):
            (front,) = set(psutil.Process().children()) - others
            for first in range(0, 2000, 100):  # in step, or a slow computer's answers would be stale
                send_samples(port, raw, range(first, first + 100))
                while (last := struct.unpack(">4xI8x2f", far.recv(99)))[0] < first + 99:
                    pass
            interval_s = sys.getswitchinterval()
            sys.setswitchinterval(PATIENCE_S)  # no other thread of this process runs until this one waits
            try:
                getattr(front, fate)()
                until_s = time.time() + 1
                while time.time() < until_s:
                    pass
            finally:
                sys.setswitchinterval(interval_s)
            packet_id, seconds, nanoseconds, *values = struct.unpack(">4x3I2f", far.recv(99))
            with suppress(psutil.NoSuchProcess):
                front.resume()
    assert last[1] != -1.5 and (packet_id, values) == (2000, [-1.5, 0.25]) and seconds + 1e-9 * nanoseconds < until_s


def test_a_source_that_stops_is_an_event_and_exit_3_with_the_file_kept(cli, tmp_path):
    (port, url), out = udp_source(), tmp_path / "run.h5"
    with udp_end() as (far, _):
        packet = b"".join(opal(k, row) for k, row in enumerate(plant_samples()[0][:1000]))
        with meanwhile(lambda: wait_until(out.exists) and far.sendto(packet, (HOST, port))):
            result = cli("run", "--source", url, "--out", out, "--wait-seconds", 2)
    run = harmoscope.open_run(out)
    assert result.code == 3 and "no sample came for 2 s" in result.err
    assert run.samples == 1000 and [event["kind"] for event in run.events] == ["device_lost"]


@pytest.mark.parametrize("ending", ["SIGKILL", "SIGINT"])
def test_however_the_command_ends_the_file_is_good_the_outputs_are_safe_and_no_child_stays(tmp_path, ending):
    if sys.platform == "win32":
        absent("needs POSIX signals")
    (port, url), out, raw = udp_source(), tmp_path / "run.h5", plant_samples()[0][:64]
    (tmp_path / "bench.toml").write_text(bench_text(OUTPUTS.format(stale_s=1e6)), encoding="utf-8")
    with ExitStack() as stack:
        far, far_port = stack.enter_context(udp_end())
        words = [sys.executable, "-m", "harmoscope", "run", "bench.toml", "--source", url, "--out", out, "--json"]
        words += ["--sink", f"opal+udp://{HOST}:{far_port}", "--method", "filter", "--wait-seconds", str(PATIENCE_S)]
        command = stack.enter_context(subprocess.Popen(words, cwd=tmp_path, stdout=subprocess.PIPE))
        stack.callback(command.kill)
        assert wait_until(lambda: out.exists() or command.poll()) is True
        send_samples(port, raw)
        wait_until(lambda: rows_in(out) == len(raw))
        (child,) = psutil.Process(command.pid).children()
        command.send_signal(getattr(signal, ending))
        printed = command.stdout.read()
        assert [read_opal(far.recv(99))[0] for _ in range(65)][-1] == (64, (-1.5, 0.25))
        assert command.wait() == (0 if ending == "SIGINT" else -signal.SIGKILL)
    with suppress(psutil.NoSuchProcess):
        wait_until(lambda: child.status() == psutil.STATUS_ZOMBIE)
    assert rows_in(out) == 64 and (ending == "SIGKILL" or json.loads(printed)["samples"] == 64)


def test_a_run_outlives_its_terminal(tmp_path):
    if not hasattr(os, "openpty"):
        absent("needs pseudo-terminals")
    (near, far), out = os.openpty(), tmp_path / "run.h5"
    words = [sys.executable, "-m", "harmoscope", "run", "--seconds", "0.5", "--out", out]
    with subprocess.Popen(words, stdout=far, stderr=far) as command:
        os.close(far)
        said = b""
        while b"Reading" not in said:
            said += os.read(near, 1000)
        os.close(near)
    assert command.returncode == 0 and rows_in(out) == 15360


def test_simulate_serves_a_device_that_a_run_can_read(cli):
    with udp_end() as (far, port):
        words = ["--serve", f"opal+udp://{HOST}:{port}?messages=64", "--seconds", 0.0125, "--seed", 1, "--json"]
        assert cli("simulate", "five_node", *words).json["samples"] == 384
        assert "--seed is -1" in cli("simulate", "five_node", *words, "--seed", -1).err
        found = []
        while len(found) < 384:
            found += read_opal(far.recv(9999))
    assert [k for k, _ in found] == list(range(384))
    np.testing.assert_allclose([values for _, values in found], plant_samples()[0][:384], rtol=1e-6)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--split-seconds", 5], "Add --out"),
        (["--keep", "rwa"], "Did you mean 'raw'"),
        (["--source", "opal"], "names no kind of device"),
        (["--source", f"villas://{HOST}:1", "--sink", f"villas://{HOST}:2"], "Add an [[output]]"),
        (["--source", f"villas://{HOST}:1", "--core", 9999], "offers cores"),
        (["--out", "."], "this is a folder"),
    ],
)
def test_bad_flags_are_refused(cli, words, message):
    result = cli("run", *words)
    assert result.code == 2 and message in result.err


@pytest.mark.parametrize(("factor", "noise", "words"), [(1, 20, "not its sigma"), (0.02, 0, "the meter's scale")])
def test_the_estimators_warnings_reach_the_users_thread(factor, noise, words):
    """A terminal that has stalled would otherwise hold the estimator up."""
    (port, url), raw, said = udp_source(), factor * plant_samples()[0], []
    raw[:, 0] += noise * np.random.default_rng(0).normal(size=len(raw))
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = lambda text, *_: said.append((str(text), threading.current_thread()))
        with harmoscope.stream("five_node", url, seconds=0.5, wait_seconds=PATIENCE_S) as live:
            send_samples(port, raw)
            assert sum(map(len, live)) == len(raw)
    assert [thread for text, thread in said if words in text and "v_2" in text] == [threading.current_thread()]


def test_a_wrong_sample_rate_shows_against_the_clock():
    behind = estimation.Back(None, Pipeline(make_bench(), 30720.0, Settings()), None, source="lab", has_sink=False)
    for second in range(8):
        behind._take(SampleBatch(0, np.zeros((20_000, 6)), float(second), np.empty(0)))
    assert sum("about 20000 samples come each second" in text for text in behind.warnings) == 1


def test_a_stall_is_not_taken_for_a_wrong_sample_rate():
    behind = estimation.Back(None, Pipeline(make_bench(), 30720.0, Settings()), None, source="lab", has_sink=False)
    for second in range(14):
        late_s = max(6.0 - second, 0.0) * (second > 1)
        behind._take(SampleBatch(0, np.zeros((30_720, 6)), second + late_s, np.empty(0), late_s=late_s))
    assert not any("each second" in text for text in behind.warnings)


@pytest.mark.parametrize(
    ("settings", "rate_hz", "words"),
    [
        ({}, 30720, None),
        ({}, 81920, None),
        ({}, 102400, r"may not keep up.* 0\.9 s .*about 91022, or name the signals.*--method filter"),
        ({"method": "filter", "signals": ("v_5",)}, 204800, r"cannot keep up.* 1\.8 s .*about 91022\.$"),
        ({"method": "periodic"}, 30720, r"cannot keep up.* 1\.6 s .*--method smoother"),
    ],
)
def test_a_run_that_cannot_keep_up_is_told_what_to_change(monkeypatch, settings, rate_hz, words):
    """On a computer where a step of samples costs the engine 36 ms, and the periodic stage 180 ms more."""
    spent_s = []

    def costing(method, cost_s):
        return lambda *args, **options: spent_s.append(cost_s) or method(*args, **options)

    monkeypatch.setattr(Engine, "process", costing(Engine.process, 0.036))
    monkeypatch.setattr(PeriodicStage, "correct", costing(PeriodicStage.correct, 0.18))
    monkeypatch.setattr(capacity, "thread_time", lambda: sum(spent_s))
    text = capacity.overload_warning(Pipeline(make_bench(), rate_hz, Settings(**settings)))
    assert re.search(words, text) if words else text is None


def test_the_forecast_leaves_out_what_only_the_first_window_costs(monkeypatch):
    built, build = [], SpectrumSolver.__init__
    monkeypatch.setattr(SpectrumSolver, "__init__", lambda *args: built.append(1.0) or build(*args))
    monkeypatch.setattr(capacity, "thread_time", lambda: sum(built))
    assert capacity.expected_load(Pipeline(make_bench(), 30720, Settings())) == 0 and built


def test_each_process_imports_only_what_it_uses():
    program = """
import sys
from harmoscope.live import process
assert "numpy" not in sys.modules  # so the command starts the front process before that
from harmoscope import load_bench
from harmoscope.live import acquisition
for url in ("sim", sys.argv[1]):
    acquisition.open_source(url, load_bench("five_node"), acquisition.Pace()).close()
assert not {"numba", "scipy"} & set(sys.modules)  # so a source is ready while the parent still imports
from harmoscope.api import stream
from harmoscope.live import estimation
assert "h5py" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program, udp_source()[1]], check=True)


def test_a_slow_start_is_explained(cli, monkeypatch):
    monkeypatch.setattr("harmoscope.cli.commands.run._SLOW_START_S", 0)
    result = cli("run", "--source", "sim?sed=1")
    assert result.code == 2 and "Did you mean 'seed'" in result.err and "Still starting" in result.err
