"""Waves whose harmonics are known in closed form."""

import numpy as np


def times(seconds, rate_hz):
    return np.arange(round(seconds * rate_hz)) / rate_hz


def wave(t, frequency_hz, orders, shift_deg=0.0):
    """`orders` maps each order, whole or not, to its RMS value or to that and its angle in degrees."""
    turns = 2 * np.pi * frequency_hz * t + np.radians(shift_deg)
    parts = {order: part if isinstance(part, tuple) else (part, 0.0) for order, part in orders.items()}
    return sum(np.sqrt(2) * rms * np.cos(order * turns + np.radians(deg)) for order, (rms, deg) in parts.items())


def three_phases(stem, t, frequency_hz, orders, shift_deg=0.0):
    return {f"{stem}{p}": wave(t, frequency_hz, orders, shift_deg - 120 * k) for k, p in enumerate("abc")}


def scaled(t, *stretches):
    """One, but for each (start_s, end_s, factor)."""
    factors = np.ones(len(t))
    for start_s, end_s, factor in stretches:
        factors[(t >= start_s) & (t < end_s)] = factor
    return factors
