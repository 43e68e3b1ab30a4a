// The page's state, and the loops that keep it up to date.

import { restyle } from "./charts.js";
import { Lane } from "./lane.js";
import { Network } from "./network.js";
import { SignalTable, eventCard, showEvents, showFiring, showHealth, showValidation } from "./panels.js";
import { firstPlace, groupsAt, laneGroups, placeOf } from "./selection.js";
import { Refusal, ask, byId, choices, element, refill, setText, unpack } from "./tools.js";

const FRAME_MS = 30, PANELS_MS = 200, TREND_MS = 500, RETRY_MS = 1000, STARVED_POLLS = 7;
const SETTLED_S = 0.1; // the filter has found the state by then
const root = document.documentElement;
const pause = (ms) => new Promise((done) => setTimeout(done, ms));
const nextPaint = () => new Promise(requestAnimationFrame); // never in a hidden tab, which so asks for nothing

function setTheme(dark) {
  root.classList.toggle("dark", dark);
  restyle();
}

setTheme((localStorage.theme ?? (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "")) === "dark");
byId("theme").onclick = () => {
  localStorage.theme = root.classList.contains("dark") ? "light" : "dark";
  setTheme(localStorage.theme === "dark");
};
addEventListener("resize", restyle);

const about = await ask("about");
const view = { phase: 0, cycles: 2, standard: "ieee519", quantity: "thd", log: false, t: about.start_s, playing: about.live };
const link = { lost: false, over: false, refusal: "", frames: [], events: null };

// What is shown

const lanes = laneGroups(about).map((groups) => new Lane(about, view, groups, {
  seek,
  followOrder: (order) => order > 1 && setQuantity(String(order)),
  pick(lane, group) {
    const near = groupsAt(about, lane.groups, view.place);
    if (near.includes(group) || !network) lane.choose(group, near);
    else chooseSignal(lane.groups.get(group)[0], false);
    relabel();
  },
}));
const network = about.diagram ? new Network(about, choosePlace) : null;
const table = new SignalTable(about, chooseSignal);
const pressPhase = choices(byId("phase"), (value) => { view.phase = +value; relabel(); });

function choosePlace(number) {
  view.place = about.places[number];
  network.choose(number);
  setText(byId("place"), view.place.title);
  for (const lane of lanes) {
    const near = groupsAt(about, lane.groups, view.place);
    lane.choose(near[0] ?? lane.group ?? lane.groups.keys().next().value, near);
  }
  relabel();
}

function chooseSignal(number, withPhase = true) {
  const signal = about.signals[number], fitting = lanes.filter(({ groups }) => groups.has(signal.group));
  const lane = fitting.find((each) => each.group && each.signal.kind === signal.kind) ?? fitting[0];
  if (network) choosePlace(placeOf(about, signal));
  lane.choose(signal.group, groupsAt(about, lane.groups, view.place));
  if (withPhase && signal.phase) view.phase = "abc".indexOf(signal.phase[0]);
  relabel();
}

function relabel() {
  for (const lane of lanes) lane.label();
  table.choose(lanes.map((lane) => lane.number));
  byId("phase").hidden = lanes.every((lane) => lane.members.length < 2);
  pressPhase(view.phase);
}

function chooseEvent(event) {
  const number = about.signals.findIndex(({ name }) => name === event.subject);
  if (number >= 0) chooseSignal(number);
  else if (event.place !== null) choosePlace(event.place);
  seek(event.t_s);
}

function setQuantity(quantity) {
  const select = byId("quantity");
  if (![...select.options].some(({ value }) => value === quantity)) select.add(new Option(`Order ${quantity}`, quantity));
  select.value = view.quantity = quantity;
}

// Time

function seek(t) {
  if (about.live) return;
  view.t = byId("time").value = Math.min(Math.max(t, about.start_s), about.end_s);
  setText(byId("clock"), `${view.t.toFixed(3)} s`);
  for (const lane of lanes) lane.trend.mark(view.t);
}

async function setPlaying(playing) {
  const turn = (view.turn = {});
  view.playing = playing;
  link.frames = [];
  byId("play").ariaLabel = byId("play").title = playing ? "Pause" : "Play";
  showMode();
  if (playing && view.t >= about.end_s) seek(about.start_s);
  for (let last = await nextPaint(), now; !about.live && view.playing && view.turn === turn; last = now) {
    now = await nextPaint();
    seek(view.t + Math.min(now - last, 200) / 1e3);
    if (view.t >= about.end_s) setPlaying(false);
  }
}

function showMode() {
  const [text, tone] = link.lost ? [about.live ? "Run ended, or out of reach" : "Console closed", "fault"]
    : !about.live ? ["Stored run", "note"]
    : link.over ? ["Run ended", "note"]
    : !view.playing ? ["Display paused", "warning"]
    : link.sameTime > STARVED_POLLS ? ["Waiting for samples", "warning"] : ["● Live", "live"];
  setText(byId("mode"), text);
  byId("mode").dataset.tone = tone;
  document.body.classList.toggle("offline", link.lost);
  const notes = [
    about.method && `Estimated by the ${about.method} method.`,
    about.rebuilt && "The waveforms were not kept: these are sums of orders 0 to 50.",
    about.live && "Click a harmonic to follow it over time.",
  ];
  setText(byId("note"), link.refusal || notes.filter(Boolean).join(" "));
}

// Asking

const running = () => about.live && view.playing && !link.over;

function trouble(error) {
  if (error instanceof Refusal) link.refusal = error.message;
  else link.lost = true;
  showMode();
}

/** Ask whenever the query changes and, while a live run is shown, every `periodMs`. One request is out at a time. */
async function follow(path, periodMs, query, show) {
  for (let asked, at = -Infinity; ;) {
    await nextPaint();
    const parameters = query(), key = JSON.stringify(parameters), age = performance.now() - at;
    if (age < FRAME_MS || (key === asked && !(running() && age >= periodMs))) continue;
    at = performance.now();
    const answer = await ask(path, parameters).catch(trouble);
    if (!answer) {
      await pause(RETRY_MS);
      continue;
    }
    link.lost = false;
    asked = key;
    if (query().signals === parameters.signals && query().quantity === parameters.quantity) show(answer);
  }
}

/** A live run's frames come unasked, so that no round trip slows them. Only the newest is drawn. */
async function followFrames(query) {
  let source, opened, newest, at;
  const retune = () => {
    const wanted = running() && !link.lost && !document.hidden ? `page/frames?${new URLSearchParams(query())}` : "";
    if (wanted === opened && !(source?.readyState === EventSource.CLOSED && performance.now() - at > RETRY_MS)) return;
    source?.close();
    [source, opened, newest, at] = [wanted ? new EventSource(wanted) : null, wanted, null, performance.now()];
    if (source) source.onmessage = ({ data }) => { newest = data; };
  };
  document.addEventListener("visibilitychange", retune);
  for (;;) {
    await nextPaint();
    retune();
    if (newest) showWaves(JSON.parse(newest));
    newest = null;
  }
}

function showWaves(frame) {
  let first = 0;
  frame.time = unpack(frame.time_ms);
  for (const lane of lanes) {
    lane.showWaves(frame, first);
    first += lane.members.length;
  }
  link.frames.push(performance.now());
  if (link.frames.length > 60) link.frames.shift();
  root.dataset.frames = +(root.dataset.frames ?? 0) + 1;
}

function showPanels(status) {
  const { frames } = link, rate = frames.length > 1 ? (1e3 * (frames.length - 1)) / (frames.at(-1) - frames[0]) : 0;
  link.sameTime = status.t_s === link.t_s ? link.sameTime + 1 : 0;
  Object.assign(link, { t_s: status.t_s, over: status.over, events: status.events, refusal: "" });
  if (about.live) setText(byId("clock"), `${status.t_s.toFixed(1)} s`);
  lanes.forEach((lane, k) => lane.showSpectrum(status.spectra[k]));
  network?.show(status);
  table.show(status.window);
  const faults = status.standing.filter(({ level }) => level === "fault");
  refill(byId("standing"), faults, () => faults.map((event) => eventCard(event, chooseEvent, true)));
  showHealth(about, status, rate);
  showValidation(about, status.validation, chooseSignal);
  showFiring(status, trouble);
  showMode();
}

function showTimeline(answer) {
  showEvents(answer, chooseEvent);
  byId("marks").replaceChildren(...answer.events.map((event) => {
    const mark = element("i", { tone: event.level, title: event.title });
    const share = (seconds) => `${(100 * seconds) / (about.end_s - about.start_s)}%`;
    Object.assign(mark.style, { left: share(event.t_s - about.start_s), width: share((event.end_s ?? event.t_s) - event.t_s) });
    return mark;
  }));
}

// Start

document.title = `${about.name} · harmoscope`;
setText(byId("name"), about.name);
document.body.classList.toggle("stored", !about.live);
document.querySelector("main").className = !network ? "no-bench" : network.nodes.length > 24 ? "large" : "";
byId("network").hidden = byId("tabs").querySelector("[value=validation]").hidden = !network;
byId("simulated").hidden = !about.simulated;
byId("timeline").hidden = about.live;
Object.assign(byId("time"), { min: about.start_s, max: about.end_s, oninput: ({ target }) => seek(+target.value) });
byId("standard").append(...Object.entries({ ...about.standards, none: "None" }).map(([key, name]) => new Option(name, key)));
for (const name of ["cycles", "standard", "quantity"]) {
  Object.assign(byId(name), { value: view[name], onchange: ({ target }) => { view[name] = target.value; } });
}
choices(byId("scale"), (value) => { view.log = value === "log"; })("linear");
choices(byId("tabs"), (value) => {
  for (const list of ["signals", "events", "validation"]) byId(list).hidden = list !== value;
  byId("filter").hidden = value !== "signals";
})("signals");
byId("play").onclick = () => setPlaying(!view.playing);
addEventListener("keydown", (event) => {
  if (event.target.matches("select, button, input:not(#time)")) return;
  const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (step) seek(view.t + step * (event.shiftKey ? 0.02 : 0.2));
  else if (event.key === " ") setPlaying(!view.playing);
  else return;
  event.preventDefault();
});

if (network) choosePlace(firstPlace(about));
else {
  const other = about.signals.find(({ kind }) => kind !== about.signals[0].kind) ?? about.signals[1];
  lanes.forEach((lane, k) => lane.choose((k ? other : about.signals[0]).group, []));
  setText(byId("place"), "Measured channels");
  relabel();
}
seek(Math.min(about.start_s + SETTLED_S, (about.start_s + about.end_s) / 2));
setPlaying(view.playing);

// The server ignores `phase`, `log`, `seen` and `limit`: a change in one only makes the page ask and draw again.
const signals = (pick) => lanes.flatMap(pick).join();
const waves = () => ({ signals: signals((lane) => lane.members), cycles: view.cycles, t_s: view.t, phase: view.phase });
follow("waves", Infinity, waves, showWaves);
if (about.live) followFrames(waves);
follow("panels", PANELS_MS, () => ({ signals: signals((lane) => lane.number), standard: view.standard, t_s: view.t, log: view.log }), showPanels);
follow("events", Infinity, () => ({ seen: link.events, t_s: Math.round(view.t) }), showTimeline);
for (const lane of lanes) {
  follow("trend", TREND_MS, () => ({ signals: lane.number, quantity: view.quantity, limit: lane.thdLimit }), (trend) => lane.showTrend(trend));
}
