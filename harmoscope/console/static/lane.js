// One column of the page: a signal's figures, waveform, spectrum and trend.

import { SpectrumChart, TrendChart, WaveChart } from "./charts.js";
import { byId, element, percent, refill, setText, unpack, withUnit } from "./tools.js";

const BADGES = {
  estimated: "Estimated: no meter here",
  metered: "Metered",
  validation: "Validation meter",
  measured: "Measured",
};

export class Lane {
  /** `groups` maps a name to the numbers of its phases' signals. */
  constructor(about, view, groups, actions) {
    const root = byId("lane").content.firstElementChild.cloneNode(true);
    byId("lanes").append(root);
    Object.assign(this, { about, view, groups, part: (selector) => root.querySelector(selector) });
    this.wave = new WaveChart(this.part(".wave .chart"));
    this.spectrum = new SpectrumChart(this.part(".spectrum .chart"), actions.followOrder);
    this.trend = new TrendChart(this.part(".trend .chart"), actions.seek);
    this.part(".pick").ariaLabel = "Signal";
    this.part(".pick").onchange = (event) => actions.pick(this, event.target.value);
  }

  get members() {
    return this.groups.get(this.group);
  }

  get focus() {
    return Math.min(this.view.phase, this.members.length - 1);
  }

  get number() {
    return this.members[this.focus];
  }

  get signal() {
    return this.about.signals[this.number];
  }

  /** Show a group, and offer those at the same place first. */
  choose(group, near) {
    this.group = group;
    const label = (name) => {
      const members = this.groups.get(name);
      return members.length > 1 ? name : this.about.signals[members[0]].name;
    };
    const options = (names) => names.map((name) => new Option(label(name), name));
    const far = [...this.groups.keys()].filter((name) => !near.includes(name));
    refill(this.part(".pick"), near, () => (near.length && far.length
      ? [element("optgroup", { label: "Here" }, ...options(near)), element("optgroup", { label: "Elsewhere" }, ...options(far))]
      : options([...near, ...far])));
    this.part(".pick").value = group;
  }

  label() {
    const { origin, phase } = this.signal, badge = this.part(".origin"), several = this.members.length > 1;
    Object.assign(badge, { textContent: BADGES[origin], title: this.about.origins[origin] }).dataset.tone = origin;
    setText(this.part(".wave h3"), `Waveform${several ? `, phase ${phase}` : ""}${this.signal.unit && `, ${this.signal.unit}`}`);
    const others = several ? [["other phases", "estimated", "faint"]] : [];
    const own = origin === "measured" ? [["measured", "measured"]] : [["estimated", "estimated"]];
    this.keys(".wave", [...own, ...others, ...this.meterKey()]);
  }

  meterKey() {
    return ["metered", "validation"].includes(this.signal.origin) ? [["measured", "measured", "dots"]] : [];
  }

  keys(figure, entries) {
    refill(this.part(`${figure} .keys`), entries, () =>
      entries.map(([text, tone, className = ""]) => element("span", { tone, className }, text)));
  }

  showWaves(frame, first) {
    const mine = (list) => list.slice(first, first + this.members.length).map((text) => text && unpack(text));
    const signals = this.members.map((number) => this.about.signals[number]);
    this.wave.update(signals, this.focus, frame, mine(frame.waves), mine(frame.measured));
  }

  showSpectrum(spectrum) {
    const { about, signal } = this, sigmas = about.error_bar_sigmas, verdict = this.part(".verdict");
    const thd = spectrum?.thd_pct ?? null, sigma = spectrum?.thd_sigma_pct, limits = spectrum?.limits;
    setText(this.part(".fundamental"), withUnit(spectrum?.fundamental ?? null, signal.unit));
    setText(this.part(".thd"), spectrum && spectrum.fundamental !== null && thd === null ? "none" : percent(thd));
    setText(this.part(".bar"), sigma ? `± ${Math.max(sigmas * sigma, 0.01).toFixed(thd < 99.995 || sigmas * sigma < 1 ? 2 : 0)}` : "");
    verdict.hidden = !limits?.verdict;
    this.thdLimit = limits?.thd_pct;
    if (limits) {
      const name = about.standards[this.view.standard];
      setText(verdict, limits.verdict === "undecided" ? `${name}: undecided` : `${limits.verdict} ${name}`);
      verdict.title = `This window's orders and THD, following the method of ${name}. An indication only.`;
      verdict.dataset.tone = limits.verdict;
    }
    const keys = [...this.meterKey(), ...(limits ? [["limit", "over"]] : [])];
    this.keys(".spectrum", [...keys, ...(sigma ? [[`±${sigmas}σ`, "note", "whisker"]] : [])]);
    if (!spectrum) this.spectrum.say(about.live ? "Waiting for the first window." : "This run has no spectra.");
    else if (spectrum.fundamental === null) this.spectrum.say("Unknown in this window: no meter reveals it, or the samples are missing.");
    else if (thd === null) this.spectrum.say("No fundamental, and so no THD: the signal is dead, or DC only.");
    else this.spectrum.update(signal, spectrum, sigmas, this.view.log);
  }

  showTrend(trend) {
    const { about, signal } = this, { quantity } = this.view;
    const [name, unit] = { thd: ["THD", "%"], frequency: ["Frequency", "Hz"], 1: ["Fundamental", signal.unit] }[quantity]
      ?? [`Order ${quantity}`, signal.unit];
    setText(this.part(".trend h3"), `${name} over time${unit && `, ${unit}`}`);
    const span = about.live ? null : [about.start_s, about.end_s], fromZero = !["frequency", "1"].includes(quantity);
    this.trend.update(signal, trend, unit, fromZero, quantity === "thd" ? this.thdLimit : null, span);
  }
}
