"""NI-DAQmx cards and CompactDAQ modules, through the `nidaqmx` package: `nidaq://Dev1`."""

from harmoscope.io_drivers.devices.address import Address, Pace
from harmoscope.io_drivers.devices.nidaq.driver import Driver
from harmoscope.io_drivers.devices.nidaq.inputs import NiSource
from harmoscope.io_drivers.devices.nidaq.outputs import NiSink
from harmoscope.models.bench import Bench
from harmoscope.rt_core.ports import Sink, Source


def source(address: Address, bench: Bench, pace: Pace) -> Source:
    return NiSource(Driver(address), bench, pace)


def sink(address: Address, bench: Bench, source: Source | None) -> Sink:
    return NiSink(Driver(address), bench, source)
