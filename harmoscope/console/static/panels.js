// The lists, the loop's health and the firing controls.

import { ask, byId, digits, duration, element, percent, refill, setText, unpack, withUnit } from "./tools.js";

const HANDS_OFF_MS = 1000;

function clickableRow(action, ...cells) {
  return element("tr", { tabIndex: 0, onclick: action, onkeydown: (event) => event.key === "Enter" && action() }, ...cells);
}

export class SignalTable {
  constructor(about, onChoice) {
    this.about = about;
    this.rows = about.signals.map(({ name, origin }, k) => clickableRow(
      () => onChoice(k),
      element("td", { title: name }, name),
      element("td", { tone: origin, title: about.origins[origin] }, origin),
      element("td", { className: "number" }),
      element("td", { className: "number" }),
      element("td", { className: "gauge", tone: origin }, element("i")),
    ));
    byId("signals").querySelector("tbody").append(...this.rows);
    this.inSight = [];
    byId("signals").onscroll = () => this.look();
    new ResizeObserver(() => this.look()).observe(byId("signals"));
    byId("filter").oninput = ({ target }) => {
      const word = target.value.trim().toLowerCase();
      this.rows.forEach((row, k) => { row.hidden = !about.signals[k].name.toLowerCase().includes(word); });
      this.look();
    };
  }

  choose(numbers) {
    this.rows.forEach((row, k) => row.classList.toggle("chosen", numbers.includes(k)));
  }

  /** Only the rows in sight are written, since a feeder has a thousand. */
  look() {
    const { scrollTop, clientHeight } = byId("signals");
    const near = (row) => !row.hidden && Math.abs(row.offsetTop - scrollTop - clientHeight / 2) < clientHeight;
    this.inSight = [...this.rows.keys()].filter((k) => near(this.rows[k]));
    this.show(this.window);
  }

  show(window) {
    this.window = window;
    if (!window) return;
    const [fundamental, thd] = [window.fundamental, window.thd_pct].map(unpack);
    for (const k of this.inSight) {
      const { cells } = this.rows[k], { unit, kind } = this.about.signals[k];
      const full = kind === "V" ? this.about.thd_scale_pct ?? 10 : 100;
      setText(cells[2], fundamental[k] === null ? "unknown" : withUnit(fundamental[k], unit));
      cells[4].firstChild.style.width = `${Math.min((100 * thd[k]) / full, 100)}%`;
      setText(cells[3], percent(thd[k]));
    }
  }
}

export function eventCard(event, onChoice, brief = false) {
  const title = [event.title + (event.subject && `: ${event.subject}`), event.detail].filter(Boolean).join(", ");
  return element(
    "button", { className: "event", tone: event.level, onclick: () => onChoice(event), title: brief ? event.meaning : "" },
    element("time", {}, `${event.t_s.toFixed(3)} s`),
    element("b", {}, title),
    element("span", { hidden: brief }, event.meaning),
    element("span", { className: "advice" }, event.advice),
  );
}

export function showEvents({ count, events }, onChoice) {
  Object.assign(byId("event-count"), { textContent: count, hidden: !count });
  const note = !count ? "Nothing has happened: no gap, fault, dip or swell."
    : count > events.length ? `These are the nearest ${events.length} of ${count}. 'harmoscope export --events' writes all.` : "";
  refill(byId("events"), [count, events], () => [
    ...events.map((event) => eventCard(event, onChoice)),
    element("p", { className: "empty", hidden: !note }, note),
  ]);
}

export function showValidation(about, validation, onChoice) {
  const box = byId("validation"), numberOf = (meter) => about.signals.findIndex(({ name }) => name === meter.signal);
  const figure = (tag, text = "") => element(tag, { className: "number" }, text);
  refill(box, validation.length, () => (validation.length
    ? [element("table", {},
      element("thead", {}, element("tr", {}, element("th", {}, "Hidden meter"), figure("th", "RMS error"), figure("th", "In pu"))),
      element("tbody", {}, ...validation.map((meter) =>
        clickableRow(() => onChoice(numberOf(meter)), element("td", {}, meter.signal), figure("td"), figure("td")))))]
    : [element("p", { className: "empty" }, 'No meter checks the estimate. Give a spare one role = "validate" in the bench file, '
      + "and it is drawn over its estimate.")]));
  box.querySelectorAll("tbody tr").forEach(({ cells }, k) => {
    setText(cells[1], withUnit(validation[k].rmse, about.signals[numberOf(validation[k])].unit, 3));
    setText(cells[2], digits(validation[k].rmse_pu, 2));
  });
}

export function showHealth(about, { health, window }, framesPerSecond) {
  const { latency_s: latency, load, lost_samples: lost, overruns, backlog_s: backlog } = health;
  const share = (value) => `${(100 * value).toFixed(0)} %`;
  const link = Object.entries(health.link ?? {});
  const faults = link.map(([kind, count]) => `${count.toLocaleString("en")} ${kind.replaceAll("_", " ")}`);
  const faultCount = link.reduce((sum, [, count]) => sum + count, 0);
  const entries = [
    ["Frequency", window?.frequency_hz ? `${window.frequency_hz.toFixed(3)} Hz` : "–"],
    ["Sampling", `${+(about.sample_rate_hz / 1e3).toPrecision(5)} kS/s`],
    latency?.median && ["Latency, median and p99", `${duration(latency.median)} · ${duration(latency.p99)}`],
    load && ["Load, loop and estimator", `${share(load.loop)} · ${share(load.estimator)}`,
      Math.max(load.loop, load.estimator) > 0.8 && "warning"],
    backlog > 1 && ["Behind by", duration(backlog), "warning"],
    ["Lost samples", lost.toLocaleString("en"), lost ? "fault" : "within"],
    overruns > 0 && ["Overruns", String(overruns), "fault"],
    faults.length > 0 && ["Link faults", faultCount.toLocaleString("en"), "warning", faults.join(", ")],
    about.live && ["Display", `${framesPerSecond.toFixed(0)} frames/s`],
  ].filter(Boolean);
  refill(byId("health"), entries.map(([name, , tone]) => [name, tone]), () =>
    entries.map(([name, , tone]) => element("div", { tone }, element("dt", {}, name), element("dd"))));
  byId("health").querySelectorAll("dd").forEach((cell, k) => {
    const [, text, , detail = ""] = entries[k];
    setText(cell, text);
    if (cell.title !== detail) cell.title = detail;
  });
}

function firingControl(load, onError) {
  const slider = element("input", { type: "range", min: 0, max: 180, step: 1 }), angle = element("output");
  let sending = false;
  slider.oninput = async () => {
    slider.touched = performance.now();
    angle.value = `${slider.value}°`;
    if (sending) return;
    sending = true;
    // One request at a time, so that the last position is also the last to arrive.
    for (let sent; sent !== slider.value;) {
      sent = slider.value;
      await ask("firing", { load, firing_deg: sent }, "POST").catch(onError);
    }
    sending = false;
  };
  return element("label", {}, element("span", {}, "Firing angle of ", element("b", {}, load)), slider, angle);
}

export function showFiring({ firing_deg: angles, over }, onError) {
  const loads = Object.keys(angles);
  refill(byId("firing"), loads, () => loads.map((load) => firingControl(load, onError)));
  byId("firing").querySelectorAll("input").forEach((slider, k) => {
    slider.disabled = over;
    if (performance.now() - slider.touched < HANDS_OFF_MS) return;
    slider.value = angles[loads[k]];
    slider.nextSibling.value = `${angles[loads[k]].toFixed(0)}°`;
  });
}
