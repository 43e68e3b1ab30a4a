"""Twelve gross errors among the simulated readings of 9,241 buses: what is found, in what time and memory."""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import psutil

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from harmoscope import phasor
from support import grids


def peak_bytes() -> int:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    phasor.estimate("ieee14", "ieee14_scada").flows  # noqa: B018  (loads the compiled loops)
    network, table, _ = grids.grid("case9241pegase")
    wrong = set(np.random.default_rng(0).choice(grids.of_kinds(table, "pf").ids, 12, replace=False).tolist())
    table = grids.spoilt(table, *wrong, sigmas=25)
    for method in ("lnr", "hti", "correct", "compensate"):
        start_s = time.process_time()
        estimate = phasor.estimate(network, table, bad_data=method)
        assert np.isfinite(estimate.flows["p_sigma_pu"]).all()
        print(
            f"{method}: {len(wrong & set(estimate.bad))} of 12 found, {len(set(estimate.bad) - wrong)} blamed wrongly, "
            f"{time.process_time() - start_s:.2f} s with building the model and every error bar"
        )
    print(f"peak memory of this process, with pandapower and its case: {peak_bytes() / 1e6:.0f} MB (target 1000)")
