"""Checking a bench."""

from typing import Any

from harmoscope.io_drivers.benches import BenchLike, load_bench
from harmoscope.models.filter_model import FilterModel, assumed_sigmas
from harmoscope.models.survey import redundancy, resonances
from harmoscope.rt_core.settings import Settings


def check(bench: BenchLike) -> dict[str, Any]:
    """What the meters can see, how far they check each other, the resonances, and each signal's expected error.

    The errors are the default smoother's, under a typical dimmer and supply. An unknown signal's is NaN.
    """
    bench = load_bench(bench)
    model = FilterModel(bench, bench.sample_rate_hz, [meter.signal for meter in bench.fed_meters])
    spare = redundancy(model)
    errors = [float("nan")] * len(bench.signals)
    if model.meters and len(model.f):
        gain = model.gain(model.default_intensities, assumed_sigmas(bench, bench.fed_meters))
        errors = gain.error_sigmas(Settings().lag_at(bench.sample_rate_hz)).tolist()
    return {
        "name": bench.name,
        "nodes": len(bench.nodes),
        "states": len(model.network.a),
        "inputs": [item.name for item in model.network.inputs],
        "meters": list(model.meters),
        "observable": not model.unknown.any(),
        "unknown": model.unknown_signals,
        "mending_meters": model.mending_meters,
        "advice": model.explain_unknown() if model.unknown.any() else "",
        "redundancy": spare.spare,
        "critical_meters": list(spare.critical),
        "resonances": [resonance._asdict() for resonance in resonances(model.network, bench.frequency_hz)],
        "expected_errors": [
            {"signal": item.name, "unit": item.unit, "rmse": error, "rmse_pu": error / item.base}
            for item, error in zip(bench.quantities.values(), errors, strict=True)
        ],
        "faults": [],
    }
