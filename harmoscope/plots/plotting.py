"""`plot`: one figure of a run, returned and, if asked, saved."""

import importlib
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from harmoscope.io_drivers.outputs import PathLike, new_file
from harmoscope.models.errors import InputError, suggestion

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from harmoscope.runs import Run

KINDS = {
    "overview": ("signal_figures", "overview"),
    "waveforms": ("signal_figures", "waveforms"),
    "spectra": ("signal_figures", "spectra"),
    "trends": ("signal_figures", "trends"),
    "map": ("network_figures", "harmonic_map"),
    "comparison": ("network_figures", "comparison"),
    "diagram": ("network_figures", "diagram"),
}
"""Each figure's module and function. They load when needed, so that the command line can list them quickly."""
# With no date in it, the same run gives the same file.
_METADATA: dict[str, dict[str, None]] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}, "png": {}}


def figure_options(out: PathLike) -> dict[str, Any]:
    """The arguments of `savefig` for a file of this name."""
    form = Path(out).suffix[1:].lower()
    if form not in _METADATA:
        raise InputError(f"{out}: the name's ending chooses the format. End it in .pdf, .svg or .png.")
    return {"format": form, "metadata": _METADATA[form]}


def plot(
    run: "Run",
    kind: str = "overview",
    signals: Sequence[str] | None = None,
    *,
    start_s: float | None = None,
    end_s: float | None = None,
    limits: str | None = None,
    max_order: int = 50,
    log: bool = False,
    width_mm: float = 180.0,
    out: PathLike | None = None,
    force: bool = False,
) -> "Figure":
    """A Matplotlib figure of one of the `KINDS`, saved as PDF, SVG or PNG if `out` is given.

    `limits` is 'ieee519' or 'en50160'. With no `signals`, those that say most about the run are drawn.
    """
    from harmoscope.plots.choice import Choice
    from harmoscope.plots.reading import Reading

    if kind not in KINDS:
        raise InputError(f"there is no figure '{kind}'. {suggestion(str(kind), KINDS)}")
    saving = {} if out is None else figure_options(out)
    choice = Choice(
        reading=Reading(run, exact=True),
        signals=signals,
        start_s=start_s,
        end_s=end_s,
        limits=limits,
        max_order=max_order,
        log=log,
        width_mm=width_mm,
    )
    with ExitStack() as stack:
        scratch = stack.enter_context(new_file(out, force=force, inputs=[run._store.origin])) if out else None
        module, function = KINDS[kind]
        figure = getattr(importlib.import_module(f"{__package__}.{module}"), function)(choice)
        if scratch:
            figure.savefig(scratch, **saving)
    return figure
