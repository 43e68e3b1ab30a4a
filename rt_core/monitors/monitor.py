"""The monitors of a run: names a switched branch or a bad meter, and moves the estimator to the model that fits.

A cheap parity test looks at every cycle. A residual that is new starts an episode, in which the causes are weighed:
on the last two cycles, for a branch; and after 8 and 13 cycles, for anything. What is left unexplained at its end
is remembered, so that a lasting residual costs no more than none. A replay skims longer stretches while nothing
shows in them, and goes back over one in which anything does.
"""

import math
from dataclasses import dataclass

import numpy as np

from harmoscope.common.aside import Aside
from harmoscope.common.types import Bools, Complexes, Floats
from harmoscope.rt_core.conditioning.channel_health import DYING_CYCLES
from harmoscope.rt_core.conditioning.status import Status
from harmoscope.rt_core.dsp.buffer import SampleBuffer
from harmoscope.rt_core.dsp.cycle_phasors import DEPTH, FittedCycles
from harmoscope.rt_core.events import Event
from harmoscope.rt_core.kalman.bank import Configuration, Designs
from harmoscope.rt_core.kalman.supervisor import Findings
from harmoscope.rt_core.monitors.context import MonitorContext, toggled
from harmoscope.rt_core.monitors.decisions import Decisions
from harmoscope.rt_core.monitors.diagnosis import Cause, Diagnosis, is_sound, noisy_meter
from harmoscope.rt_core.monitors.onset import find_onset
from harmoscope.rt_core.monitors.references import References
from harmoscope.rt_core.monitors.residual_test import LONG_CYCLES, SHORT_CYCLES, ParityTest
from harmoscope.rt_core.monitors.signatures import Signatures
from harmoscope.rt_core.monitors.silence import Silence

_CALM_CYCLES = 3  # between looks while nothing shows; a look costs about as much for three cycles as for one
_SKIMMED_CYCLES = DEPTH  # in one look of a replay: all that are kept, so that the long test sees each of them
_FOLLOW_CYCLES = 12  # between measurements of a frequency that stands still, while nothing shows
_CLOSE_WATCH_CYCLES = 5  # of an episode are looked at one by one, so that a switched branch is named soon
_DIAGNOSIS_CYCLES = (8, 13)  # an episode's age at its full diagnoses: once a transient is over, and for a close call
_HINDSIGHT_CYCLES = 18  # of samples are kept: the last diagnosis and the looks before it, so that a replay can go back
_MISSING_CYCLES = 12  # without values make a meter faulty; a shorter gap is bridged
_FROZEN_CYCLES = 4  # of one value make a meter faulty
_UNMARKED_CYCLES = 2  # may pass between a probe's failure and the first top or silent cycle that shows it
_NOISY_CYCLES = 9  # of a scattering residual, which outlasts the transient of a load step
_REVIEW_CYCLES = 15  # between tests of an excluded meter, so that each sees fresh cycles
_LONGEST_REVIEW_CYCLES = 3600  # about a minute: the longest wait of a meter that has failed again and again
_MISMATCH_OVER_CYCLES = 3600  # about a minute of a good fit, after which a mismatch is reported again
_BUDGET_CYCLES = 30  # earn one diagnosis, which keeps fruitless ones a small share of the run's time
_MOST_SAVED = 12  # diagnoses that the budget can hold, enough for a few episodes in a row
_MOST_QUICK = 4  # two-cycle diagnoses in an episode; after that the full ones are due
_MOST_CASES = 12  # explained residuals that are remembered, as each slows every test
_CHEAP_VALUES = 150  # uncertain values; on a larger bench a diagnosis costs more, and is rationed more tightly
_NOISY_RATIO = 3.0  # of the residual's scatter over that of noise, which chance does not reach
_NOVELTY = 0.05  # the share of the phasors that no reference accounts for, from which a state is a new one
_FROZEN_PU = 0.02  # a constant reading below this may be a true zero
_POWERED_PU = 0.1  # of some meter's fundamental: a bench that is off fits any file


@dataclass
class _Episode:
    age: int = 1
    diagnoses: int = 0
    quick_tries: int = 0
    branch: int | str = ""
    """What the last quick diagnosis blamed; the next must agree."""


@dataclass
class _Excluded:
    """A meter that was named, or with no `event`, one that clips. If `silent`, only its own signal can clear it."""

    event: Event | None
    review_at: int
    silent: bool = False
    sound_reviews: int = 0


class Monitor:
    """A watcher. With `holds_back`, as in a replay, a change takes effect from when its cause began."""

    def __init__(self, designs: Designs, start_s: float, *, holds_back: bool, aside: Aside | None = None) -> None:
        self._designs, self._holds_back = designs, holds_back
        self._decisions = Decisions(designs, start_s, holds_back=holds_back)
        self.status = SampleBuffer(len(designs.meters), dtype=np.uint8)
        """Of the fed meters' values. The caller fills it, at or ahead of the samples."""
        self._context = MonitorContext(designs.bench, designs.sample_rate_hz, aside=aside)
        self._cycles, self._silence = self._context.cycles, Silence(self._context)
        self.span = range(0)
        self._cursor = self._clock = 0  # in samples, and in cycles
        self._hindsight = _HINDSIGHT_CYCLES * self._cycles.length
        self._episode: _Episode | None = None
        self._excluded: dict[int, _Excluded] = {}
        self._absent: list[int] = []
        self._fault_counts = [0] * len(designs.meters)
        self._cases: list[Complexes] = []
        self._references = References()
        self._cost = max(1.0, len(self._context.ports.uncertain) / _CHEAP_VALUES) ** 1.5
        self._spent_until = -np.inf
        self._noisy_for = 0
        self._uncorrected_since: int | None = None
        self._correct_at = 0
        self._skim_at = _HINDSIGHT_CYCLES if holds_back else math.inf
        self._mismatch_at: int | None = None
        self._tested_response: Signatures | None = None
        self._renew_test()
        self._plan(_CALM_CYCLES)

    @property
    def turn(self) -> int:
        """So no gain is tuned on a fault that close looks would have named by then."""
        return min(self.span.stop, self._cursor + _CALM_CYCLES * self._cycles.length)

    @property
    def horizon(self) -> int | None:
        return self.span.start if self._holds_back else None

    def warm_up(self) -> None:
        scratch = MonitorContext(self._designs.bench, self._designs.sample_rate_hz).cycles
        fitted = scratch.fit(np.zeros((SHORT_CYCLES * scratch.length, len(self._fault_counts))))
        self._parity.test(fitted.phasors, SHORT_CYCLES)

    def look(self, samples: Floats, configuration: Configuration) -> Findings:
        count = (self.span.stop - self._cursor) // self._cycles.length
        if len(samples) < len(self.span):  # the record has ended
            self.span = range(self.span.stop, self.span.stop + 1)
            return self._go_back() if count > _CALM_CYCLES else ([], [])
        self._decisions.begin(self.span, configuration, self.turn)
        self._samples, status = samples, self.status[self._cursor : self.span.stop]
        new = samples[self._cursor - self.span.stop :]
        fitted, marked = self._cycles.fit(new), np.count_nonzero(status)
        if count > _CALM_CYCLES and (marked or not self._is_quiet(fitted)):
            return self._go_back()
        if not self._cycles.phasors.size and self._clock < _HINDSIGHT_CYCLES:
            before, self._context.noise = self._context.noise, self._context.noise_in(new)
            if (before != self._context.noise).any():
                self._renew_test()
        flagged, kept = self._cycles.flagged, self._cycles.add(fitted, self._parity.weights)
        self._cursor, self._clock = self.span.stop, self._clock + count
        if self._episode or not self._cycles.settled or self._clock % _FOLLOW_CYCLES < max(count, _CALM_CYCLES):
            self._cycles.follow(samples, self._parity.weights)
        if flagged or self._cycles.flagged:
            self._exclude_silent()
        if marked:
            self._spare_clipped(status == Status.CLIPPED)
        self.status.forget_before(self._cursor)
        for column in self._lone_currents:
            if self._silence.is_dead(column, self._columns):
                since = int(self._silence.holds(column).sum()) + _UNMARKED_CYCLES
                self._exclude(Cause(0.0, "meter", column), since).silent = True
        step = _CALM_CYCLES
        if kept and self._parity.checks and len(self._cycles.phasors) >= SHORT_CYCLES:
            step = self._watch(kept)
            if self._uncorrected_since is not None and self._episode is None and self._correct_at <= self._clock:
                self._correct(self._uncorrected_since)
        for column in [column for column, excluded in self._excluded.items() if excluded.review_at <= self._clock]:
            self._review(column)
        self._plan(_SKIMMED_CYCLES if self._may_skim() else step)
        if any(change.ignored is not None for change in self._decisions.changes):
            self._spent_until = -np.inf
        return self._decisions.changes, self._decisions.events

    def _may_skim(self) -> bool:
        busy = self._episode or self._excluded or self._noisy_for or self._uncorrected_since is not None
        return self._clock >= self._skim_at and self._cycles.settled and not (busy or self._cycles.flagged)

    def _is_quiet(self, fitted: FittedCycles) -> bool:
        """Whether no closer look at these cycles would have found anything."""
        if fitted.flagged or not all(self._silence.is_loud(k, fitted.phasors) for k in self._lone_currents):
            return False
        tests = (self._parity.test(fitted.phasors, count) for count in (SHORT_CYCLES, _SKIMMED_CYCLES))
        return not (self._parity.checks and any(shows or scatter > _NOISY_RATIO for shows, _, scatter in tests))

    def _go_back(self) -> Findings:
        self._skim_at = self._clock + 2 * _SKIMMED_CYCLES
        self._plan(_CALM_CYCLES)
        return [], []

    def _plan(self, cycles: int) -> None:
        self.span = range(max(self._cursor - self._hindsight, 0), self._cursor + cycles * self._cycles.length)

    def _renew_test(self) -> None:
        context, distrusted = self._context, {*self._excluded, *self._absent}
        self._columns = np.array([k for k in range(len(context.names)) if k not in distrusted], int)
        self._tested_response = context.response
        self._parity = ParityTest(self._tested_response, self._columns, context.noise, self._cases)
        self._lone_currents = [k for k in self._parity.unchecked if context.is_current_probe[k]]

    def _start_over(self) -> None:
        self._episode, self._cases = None, []
        self._uncorrected_since = self._cursor if self._decisions.configuration.corrections else None
        self._renew_test()

    def _watch(self, kept: int) -> int:
        """Test the latest cycles, carry an episode on, and return how many cycles may pass until the next look."""
        if self._context.response is not self._tested_response:
            self._renew_test()
        phasors = self._cycles.phasors
        shows, sudden, scatter = self._parity.test(phasors, SHORT_CYCLES)
        lasts = len(phasors) >= LONG_CYCLES and self._parity.test(phasors, LONG_CYCLES)[1]
        self._noisy_for = self._noisy_for + kept if scatter > _NOISY_RATIO else 0
        if self._noisy_for >= _NOISY_CYCLES and len(phasors) >= LONG_CYCLES and self._explain_scatter():
            return _CALM_CYCLES
        episode = self._episode
        if episode:
            episode.age += kept
        if not (shows or lasts):
            self._episode = None
            self._note_good_fit(max(kept, _CALM_CYCLES))
            return _CALM_CYCLES
        episode = self._episode = episode or _Episode()
        if episode.age >= _DIAGNOSIS_CYCLES[episode.diagnoses]:
            if (lasts or sudden) and len(phasors) >= _DIAGNOSIS_CYCLES[0] - 1 and self._afford():
                self._diagnose_fully(episode)
        elif sudden and episode.quick_tries < _MOST_QUICK and (episode.branch or self._afford()):
            self._diagnose_quickly(episode)
        if self._episode is None:
            return _CALM_CYCLES
        if shows and episode.quick_tries < _MOST_QUICK and (episode.age <= _CLOSE_WATCH_CYCLES or episode.branch):
            return 1
        due = _DIAGNOSIS_CYCLES[episode.diagnoses] - episode.age
        return due if 0 < due < _CALM_CYCLES else _CALM_CYCLES

    def _afford(self) -> bool:
        """Diagnoses that find nothing are rationed, so that a busy and inexact bench cannot slow the run."""
        price = _BUDGET_CYCLES * self._cost
        if self._spent_until > self._clock:
            return False
        self._spent_until = max(self._spent_until, self._clock - _MOST_SAVED * price) + price
        return True

    def _judge(self, count: int) -> tuple[Diagnosis, bool, Complexes]:
        """The verdict on the last cycles, whether they were steady, and their mean."""
        cycles = self._cycles.phasors[-count:]
        # Noise that has grown is not taken as lasting until a noisy meter has had its time to be named.
        grown = self._noise_now() if self._noisy_for and count > SHORT_CYCLES else 0.0
        seen, mean = self._context.observe(cycles, self._columns, grown), cycles.mean(axis=0)
        return self._context.diagnose(seen, self._references.nearest(mean, self._columns)[0]), seen.steady, mean

    def _diagnose_quickly(self, episode: _Episode) -> None:
        verdict, steady, _ = self._judge(SHORT_CYCLES)
        culprit, before = verdict.culprit, episode.branch
        episode.quick_tries += 1
        if verdict.causes[0].kind == "branch":
            episode.branch = verdict.causes[0].subject
            if culprit and culprit.subject == before:
                self._switch(str(before), episode.age + _CALM_CYCLES)
        elif steady:  # a transient says nothing either way
            episode.branch = ""
            if episode.quick_tries > 1 and not any(cause.kind == "branch" for cause in verdict.suspects):
                episode.quick_tries = _MOST_QUICK

    def _diagnose_fully(self, episode: _Episode) -> None:
        verdict, steady, mean = self._judge(_DIAGNOSIS_CYCLES[episode.diagnoses] - 1)
        if episode.diagnoses and not (steady or verdict.culprit):  # something more happened during the episode
            verdict, steady, mean = self._judge(_DIAGNOSIS_CYCLES[0] - 1)
        culprit, episode.diagnoses = verdict.culprit, episode.diagnoses + 1
        if culprit and culprit.kind == "branch":
            self._switch(str(culprit.subject), episode.age + _CALM_CYCLES)
        elif culprit:
            self._exclude(culprit, episode.age + 2 * _CALM_CYCLES)
        elif episode.diagnoses == len(_DIAGNOSIS_CYCLES) or (steady and not verdict.suspects):
            self._settle(verdict, steady, mean)
            if not verdict.drifting:
                self._uncorrected_since = self._cursor - (episode.age + _CALM_CYCLES) * self._cycles.length

    def _settle(self, verdict: Diagnosis, steady: bool, mean: Complexes) -> None:
        self._episode = None
        self._cases = [*self._cases[1 - _MOST_CASES :], mean]
        self._parity.recall(self._cases)
        if verdict.mismatch and self._mismatch_at is None and not self._aliased():
            self._decisions.raise_event("model_mismatch", "")
            self._mismatch_at = self._clock
        # A meter that drifts is measured against the state before it began, so that must not be replaced.
        nearest, novelty = self._references.nearest(mean, self._columns)
        if steady and novelty > _NOVELTY and (nearest is None or not verdict.suspects):
            self._references.add(mean, {*self._excluded, *self._absent})

    def _correct(self, onset: int) -> None:
        """Give the filter the values that explain a lasting residual, once the cycles are steady."""
        if len(self._cycles.phasors) >= _DIAGNOSIS_CYCLES[0] - 1:
            self._correct_at = self._clock + round(_REVIEW_CYCLES * self._cost)
            seen = self._context.observe(self._cycles.phasors[1 - _DIAGNOSIS_CYCLES[0] :], self._columns)
            if seen.steady:
                self._uncorrected_since, present = None, self._decisions.configuration.corrections
                self._decisions.correct(self._context.corrections(seen, present), onset)

    def _aliased(self) -> bool:
        cycles, samples = self._cycles.phasors[-LONG_CYCLES:], self._samples[-LONG_CYCLES * self._cycles.length :]
        return self._context.aliases_explain(cycles, self._columns, samples)

    def _note_good_fit(self, cycles: int) -> None:
        """Note that the bench file fits. After a minute of that, the next mismatch is news again."""
        phasors, context, due = self._cycles.phasors, self._context, self._clock % _REVIEW_CYCLES < cycles
        if self._mismatch_at is None:
            wanted = (due or context.fitted is None) and not self._cases and len(phasors) >= LONG_CYCLES
            if wanted and all(map(any, (np.abs(phasors[:, 1]) > _POWERED_PU).tolist())):
                context.fitted = phasors[-LONG_CYCLES].copy()
        elif due:
            if len(phasors) < LONG_CYCLES or self._parity.test(phasors, LONG_CYCLES, afresh=True)[0]:
                self._mismatch_at = self._clock
            elif self._clock - self._mismatch_at > _MISMATCH_OVER_CYCLES:
                self._mismatch_at = None

    def _explain_scatter(self) -> bool:
        """The residual never settles: name the meter behind that, or else see whether the noise has grown."""
        if culprit := noisy_meter(self._cycles.phasors[-LONG_CYCLES:], self._columns, self._parity.white):
            self._exclude(culprit, _HINDSIGHT_CYCLES)
            self._noisy_for = 0
            return True
        if self._noisy_for >= 2 * _NOISY_CYCLES:
            self._noisy_for = -_NOISY_CYCLES  # it may go on for ever, so look less often
            self._measure_noise(self._columns.tolist())
        return False

    def _noise_now(self) -> Floats:
        return self._context.noise_in(self._samples[-_CALM_CYCLES * self._cycles.length :])

    def _measure_noise(self, columns: list[int]) -> None:
        noise = self._noise_now()[columns]
        if (noise > 1.3 * self._context.noise[columns]).any():
            self._context.noise[columns] = noise
            self._renew_test()

    def _exclude_silent(self) -> None:
        """Meters with no values, or with one value far from zero while others move, need no other to check them."""
        cycles = self._cycles
        absent = np.flatnonzero(cycles.missing_for >= _CALM_CYCLES).tolist()
        if absent != self._absent:
            self._absent = absent
            cycles.forget()
            self._renew_test()
        silent = cycles.missing_for >= _MISSING_CYCLES
        named = {column for column, excluded in self._excluded.items() if excluded.event}
        for column in set(absent) - named:  # one that was flat before it went is dead, and need not wait
            last = self._samples[np.isfinite(self._samples[:, column]), column][-cycles.length :]
            silent[column] |= len(last) == cycles.length and last.std() < _FROZEN_PU * self._context.bases[column]
        if (cycles.constant_for + cycles.missing_for == 0).any():
            silent |= (cycles.constant_for >= _FROZEN_CYCLES) & (
                np.abs(self._samples[-1]) > _FROZEN_PU * self._context.bases
            )
        for column in np.flatnonzero(silent).tolist():
            if column not in named:
                since = int(cycles.missing_for[column] + cycles.constant_for[column]) + DYING_CYCLES + 1
                self._exclude(Cause(0.0, "meter", column), since)

    def _spare_clipped(self, clipped: Bools) -> None:
        """A meter is not believed while it clips, and is set aside if no signal rests on it."""
        for column in np.flatnonzero(clipped.any(axis=0)).tolist():
            if column not in self._excluded:
                onset = self._cursor - len(clipped) + int(clipped[:, column].argmax())
                onset -= _UNMARKED_CYCLES * self._cycles.length
                self._decisions.set_aside(self._context.names[column], max(onset, 0), faulty=False)
                self._excluded[column] = _Excluded(None, 0)
                self._start_over()
            excluded = self._excluded[column]
            excluded.review_at = max(excluded.review_at, self._clock + round(_REVIEW_CYCLES * self._cost))

    def _exclude(self, culprit: Cause, since_cycles: int) -> _Excluded:
        column = int(culprit.subject)
        name = self._context.names[column]
        self._decisions.set_aside(name, self._cursor - since_cycles * self._cycles.length, faulty=True)
        event = self._decisions.raise_event("bad_meter", name)
        if culprit.error_pu:
            event["value"] = float(culprit.error_pu * self._context.bases[column])
        self._fault_counts[column] += 1
        wait = min(_REVIEW_CYCLES * 4 ** (self._fault_counts[column] - 1), _LONGEST_REVIEW_CYCLES)
        self._excluded[column] = _Excluded(event, self._clock + wait)
        self._start_over()
        return self._excluded[column]

    def _review(self, column: int) -> None:
        """Take a meter back once it has twice been found sound, or has stopped clipping."""
        excluded, cycles, context = self._excluded[column], self._cycles, self._context
        excluded.review_at = self._clock + round(_REVIEW_CYCLES * self._cost)
        sound = not (cycles.missing_for[column] or cycles.constant_for[column]) and len(cycles.phasors) >= LONG_CYCLES
        if sound and excluded.event:
            if context.noise_is_unknown(column):
                self._measure_noise([column])
            columns, latest = np.sort(np.append(self._columns, column)), cycles.phasors[-LONG_CYCLES:]
            reference = self._references.nearest(latest.mean(axis=0), columns)[0]
            sound = is_sound(column, context.observe(latest, columns), context.response, reference)
            sound &= not (excluded.silent and self._silence.holds(column).any())
        excluded.sound_reviews = excluded.sound_reviews + 1 if sound else 0
        if excluded.sound_reviews >= (2 if excluded.event else 1) and self._decisions.take_back(context.names[column]):
            if excluded.event:
                self._decisions.events.append(excluded.event | {"end_s": self._decisions.now_s})
            del self._excluded[column]
            self._start_over()

    def _switch(self, name: str, since_cycles: int) -> None:
        context = self._context
        self._decisions.raise_event(context.switching(name), name)
        context.switched = toggled(context.switched, name)
        self._decisions.switch(name, context.switched, self._onset(since_cycles))
        self._references = References()
        self._cycles.forget(keep=SHORT_CYCLES)
        self._start_over()

    def _onset(self, cycles: int) -> int:
        """Where in these last cycles the samples began to be unlike those a cycle before them."""
        length = self._cycles.length
        samples = self._samples[-(cycles + 1) * length :, self._columns] / self._context.bases[self._columns]
        return find_onset(samples, length, self._cursor, 1 + _CALM_CYCLES)
