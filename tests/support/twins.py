"""The textbook filter and smoother, slow and readable, that the kernels are compared with."""

from itertools import pairwise

import numpy as np


def kalman(f, h, q, variances, samples, state, covariance):
    """For each sample: the predicted state and covariance, then the updated ones. NaN values are left out."""
    steps = []
    for sample in samples:
        seen = ~np.isnan(sample)
        rows, noise = h[seen], np.diag(variances[seen])
        gain = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T + noise)
        updated = state + gain @ (sample[seen] - rows @ state)
        kept = np.eye(len(f)) - gain @ rows
        joseph = kept @ covariance @ kept.T + gain @ noise @ gain.T
        steps.append((state, covariance, updated, joseph))
        state, covariance = f @ updated, f @ joseph @ f.T + q
    return steps


def fixed_lag(gain, samples, lag, state, covariance):
    """The signals at each sample, given the next `lag`: a Rauch-Tung-Striebel pass back from each."""
    model = gain.model
    steps = kalman(model.f, model.h, gain.q, gain.variances, samples, state, covariance)
    pulls = [np.linalg.solve(after[1], model.f @ now[3]).T for now, after in pairwise(steps)]
    signals = []
    for first in range(len(steps)):
        last = min(first + lag, len(steps) - 1)
        smoothed = steps[last][2]
        for t in range(last - 1, first - 1, -1):
            smoothed = steps[t][2] + pulls[t] @ (smoothed - steps[t + 1][0])
        signals.append(model.c @ smoothed)
    return np.array(signals)
