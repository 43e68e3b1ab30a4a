"""Steady-state estimation: the voltage phasor at every bus, from SCADA and PMU readings.

Wherever a function takes a network or measurements, it takes anything that `load_network` or `load_measurements` does.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

from harmoscope.models.arrays import Complexes
from harmoscope.models.errors import EstimationError, InputError
from harmoscope.phasor_se.areas import partition as _partition
from harmoscope.phasor_se.areas.estimator import estimator_maker
from harmoscope.phasor_se.areas.growth import SeedRule
from harmoscope.phasor_se.feeder import selection as _selection
from harmoscope.phasor_se.feeder.estimator import FeederEstimator
from harmoscope.phasor_se.feeder.meters import FeederMeters
from harmoscope.phasor_se.feeder.network import Feeder
from harmoscope.phasor_se.feeder.observability import FeederStructure
from harmoscope.phasor_se.feeder.simulation import FeederSimulator
from harmoscope.phasor_se.loading import load_grid, load_measurements, load_network
from harmoscope.phasor_se.measurements import Measurements
from harmoscope.phasor_se.results import Estimate
from harmoscope.phasor_se.transmission import fitting as _fitting
from harmoscope.phasor_se.transmission import placement as _placement
from harmoscope.phasor_se.transmission import simulation as _simulation
from harmoscope.phasor_se.transmission.estimator import GridEstimator, check_choice, kept_estimators
from harmoscope.phasor_se.transmission.meters import Meters, ZeroInjections
from harmoscope.phasor_se.transmission.observability import Observability, Structure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "Estimate",
    "estimate",
    "estimate_snapshots",
    "estimator",
    "fit_lines",
    "fit_taps",
    "load_measurements",
    "load_network",
    "observe",
    "partition",
    "place",
    "plot_areas",
    "power_flow",
    "select_meters",
    "simulate",
]
_AREA_OPTIONS = ("areas", "seed_level", "seed_threshold", "seeds", "jobs", "scheduler")


def _maker(network: Any, allocate: float = 0, **options: Any) -> Callable[..., GridEstimator]:
    by_areas = {name: options.pop(name) for name in _AREA_OPTIONS if name in options}
    if isinstance(network, Feeder) and all(value is None or value is False for value in by_areas.values()):
        return partial(FeederEstimator, allocate=allocate, **options)
    load_grid(network, "estimating by areas")
    if allocate:
        raise InputError(f"{network.source}: loads are allocated on feeders only. Give a .dss file, or leave that out.")
    return estimator_maker(**by_areas, **options)


def estimator(network: Any, measurements: Any, **options: Any) -> GridEstimator:
    """An estimator that keeps its model. Its `estimate(values, sigmas)` takes further numbers for the same meters.

    method: "wls" (the default: SCADA, PMUs or both), "decoupled", "linear" (PMUs only) or "lav" (robust).
    bad_data: "lnr" (the default), "chi2", "hti", "correct", "compensate", or "none" to keep every reading.
    alpha: the chance that a snapshot with no gross error raises an alarm (0.01).
    zero_injections: True for every bus that has no load and no generator in the network, or the buses' numbers.
    partial: True to estimate what is observable, with NaN elsewhere, and not fail.
    tolerance, max_iterations: the largest last step, in pu and radians (1e-8), and the limit on steps (50).
    areas: True to estimate by areas, with the seeds of `partition`, in `jobs` processes or through a Dask `scheduler`.

    A feeder takes the methods "wls", "lav" and "sweep" (branch by branch), and `allocate`: True, or an error band in
    percent (30), for pseudo-measurements of the loads that have no meter.
    """
    network = load_network(network)
    return _maker(network, **options)(network, load_measurements(measurements))


def estimate(network: Any, measurements: Any, **options: Any) -> Estimate:
    """Estimate one snapshot, with the options of `estimator`. Raises EstimationError if that is impossible."""
    return estimator(network, measurements, **options).estimate()


def estimate_snapshots(
    network: Any, measurements: Any, **options: Any
) -> Iterator[tuple[str, Estimate | EstimationError]]:
    """Yield each snapshot's name with its estimate, or with the error that prevented one."""
    network = load_network(network)
    for name, kept, table in kept_estimators(network, load_measurements(measurements), _maker(network, **options)):
        result: Estimate | EstimationError
        try:
            result = kept.estimate_table(table)
        except EstimationError as error:
            result = error
        yield name, result


def _meters(measurements: Any) -> Measurements:
    """Where the meters are: in a table of several snapshots, those of the first."""
    return next(iter(load_measurements(measurements).split().values()))


def observe(network: Any, measurements: Any, *, zero_injections: ZeroInjections = False) -> Observability:
    """Islands, critical readings and critical sets. Only where the meters are counts, not what they read."""
    if isinstance(network := load_network(network), Feeder):
        return FeederStructure(FeederMeters(network, _meters(measurements), zero_injections)).report()
    return Structure(Meters(network, _meters(measurements), zero_injections)).report()


def partition(
    network: Any,
    measurements: Any,
    *,
    seed_level: int | None = None,
    seed_threshold: int | None = None,
    seeds: Iterable[int | str] | None = None,
    zero_injections: ZeroInjections = False,
) -> _partition.Partition:
    """Areas of even redundancy, grown from the buses with exactly `seed_level` readings, or with at least
    `seed_threshold`, or from the `seeds` given. By default the level is the highest that several buses share.
    The result has `areas`, each with its `seed`, `buses` and `redundancy`, and the `tie_lines` between them.
    """
    rule = SeedRule(seed_level, seed_threshold, seeds)
    return _partition.partition(load_grid(network, "partitioning"), _meters(measurements), rule, zero_injections)


def plot_areas(partition: _partition.Partition) -> "Figure":
    """A Matplotlib figure of a partition."""
    from harmoscope.plots.area_figure import area_figure

    return area_figure(partition)


def place(
    network: Any,
    measurements: Any = (),
    *,
    by: str = "meter",
    redundant: bool = False,
    zero_injections: ZeroInjections = False,
) -> _placement.Placement:
    """The meters (by="meter") or PMUs (by="pmu") that make the network observable; with `redundant`, so that no
    reading is critical. The result has the `added` ids, their `buses`, and a `plan` that `simulate` takes as meters.
    """
    check_choice("device to place", by, ("meter", "pmu"))
    network, table = load_grid(network, "adding meters or PMUs"), _meters(measurements)
    return _placement.place(network, table, pmus=by == "pmu", redundant=redundant, zero_injections=zero_injections)


def select_meters(feeder: Any, pool: Any = None, **options: Any) -> _selection.Selection:
    """The best of `plans` (100) random plans with no redundancy for a radial feeder, from a pool of readings.

    With no pool, one is simulated. The other options are `seed` and `zero_injections`. The result has the chosen
    readings as `plan`, its number as `best`, and every plan's `members`, `norms` by phase and `voltages_pu`.
    """
    if not isinstance(feeder := load_network(feeder), Feeder):
        raise InputError(f"{feeder.source}: random plans are for radial feeders. Give a .dss file, or leave them out.")
    table = simulate(feeder, seed=options.get("seed", 0)).measurements if pool is None else _meters(pool)
    return _selection.select_meters(feeder, table, **options)


def fit_taps(
    network: Any, measurements: Any, branches: _fitting.Branches | None = None, **options: Any
) -> _fitting.Fit:
    """The tap ratios of these branches ("5-6", or rows from 1), or of every transformer.

    method: "state" (the default), "search", "secant" or "bias". zero_injections: as for `estimator`.
    For "state", also bad_data, and position_sigma: how far a listed ratio is trusted (0.00625).
    The result has `parameters`, each with its `value` and `sigma`, and the corrected `network`.
    """
    return _fitting.fit_taps(load_grid(network, "fitting"), load_measurements(measurements), branches, **options)


def fit_lines(network: Any, measurements: Any, branches: _fitting.Branches, **options: Any) -> _fitting.Fit:
    """r, x and b of these branches, from all the snapshots together. The options are bad_data and zero_injections."""
    return _fitting.fit_lines(load_grid(network, "fitting"), load_measurements(measurements), branches, **options)


def _simulator(network: Any, sweep: bool) -> _simulation.Simulator:
    if isinstance(network := load_network(network), Feeder):
        return FeederSimulator(network, sweep=sweep)
    if sweep:
        raise InputError(f"{network.source}: the sweep is for radial feeders. Give a .dss file, or leave it out.")
    return _simulation.Simulator(network)


def power_flow(network: Any, load_scale: float = 1.0, *, sweep: bool = False) -> Complexes:
    """Each bus's voltage in pu, in the order of the bus table, with loads and generation times `load_scale`.

    For a feeder, that of each of its `buses` ("7.a"), with only the loads scaled: by OpenDSS, or else by the `sweep`.
    """
    return _simulator(network, sweep).power_flow(load_scale)


def simulate(network: Any, meters: Any = None, *, sweep: bool = False, **options: Any) -> _simulation.Simulation:
    """Readings of a power flow, by the meters of a table or else by full SCADA.

    pmus: buses that get a PMU as well. load_scales: one snapshot for each. noise: in sigmas (1). seed: of the noise.
    gross_errors, gross_sigmas: how many readings of each snapshot are wrong (0), and by how many sigmas (20).
    The result has `measurements`, the true `voltages_pu` (snapshots, buses) and each snapshot's `bad` ids.
    """
    return _simulation.simulate(_simulator(network, sweep), None if meters is None else _meters(meters), **options)
