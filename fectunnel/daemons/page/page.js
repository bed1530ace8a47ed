"use strict";
// Polls /status while the page is in view, and takes what it has missed from /history.
// Whatever the daemon says goes in as text, never as markup.

const POLL_MS = 1000;
const PATIENCE_MS = 5000;
const SPANS = [60, 120, 300, 600]; // seconds in a plot, which widens as history grows
const SMOOTHING = 5; // seconds behind each point
const DIRECTIONS = {
  out: { title: "Going out", added: "Bytes added for repair" },
  in: { title: "Coming in", added: "Bytes added in repair packets" },
};
const TONES = { clean: "good", repaired: "good", idle: "", no_peer: "bad", silent: "bad" };

const byId = (id) => document.getElementById(id);
const sections = {};
let readings = [];

function percent(share) {
  return share === null ? "–" : `${Number((share * 100).toPrecision(2))}%`;
}

function duration(seconds) {
  const units = [["d", 86400], ["h", 3600], ["min", 60]];
  const [unit, size] = units.find(([, size]) => seconds >= 2 * size) ?? ["s", 1];
  return `${Math.round(seconds / size)} ${unit}`;
}

function count(number, noun) {
  return `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
}

// The oldest reading within SMOOTHING of this one.
function earlier(index) {
  const from = readings[index].uptime_seconds - SMOOTHING;
  while (index > 0 && readings[index - 1].uptime_seconds >= from) index--;
  return readings[index];
}

// Runs of [age, share], broken where nothing was sent.
function curves(direction, name) {
  const runs = [[]];
  readings.forEach((reading, index) => {
    const [to, from] = [reading[direction][name], earlier(index)[direction][name]];
    const age = readings.at(-1).uptime_seconds - reading.uptime_seconds;
    if (to.whole === from.whole) return runs.push([]);
    const share = (to.part - from.part) / (to.whole - from.whole);
    runs.at(-1).push([age, name === "bytes_added" ? share : Math.min(share, 1)]);
  });
  return runs.filter((run) => run.length);
}

// The least round number, from 1%, that is no lower.
function ceiling(share) {
  for (let decade = 0.01; ; decade *= 10) {
    const step = [1, 2, 4, 6, 10].find((step) => step * decade >= share);
    if (step) return step * decade;
  }
}

// `curves` has the runs of [age, value] for each name, and `label` writes a value.
function plot(svg, curves, label = percent, leastTop = 0) {
  const draw = (tag, attributes, text = "") => {
    const shape = svg.appendChild(document.createElementNS(svg.namespaceURI, tag));
    for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
    shape.textContent = text;
  };
  const { width, height } = svg.getBoundingClientRect();
  const [names, series] = [Object.keys(curves), Object.values(curves)];
  const top = ceiling(Math.max(leastTop, ...series.flat(2).map(([, share]) => share)));
  const known = readings.at(-1).uptime_seconds - readings[0].uptime_seconds;
  const span = SPANS.find((span) => span >= known);
  const x = (age) => width - 1 - (age / span) * (width - 41);
  const y = (share) => height - 20 - (share / top) * (height - 28);

  svg.replaceChildren();
  for (const share of [0, top / 2, top]) {
    draw("line", { x1: x(span), x2: x(0), y1: y(share), y2: y(share) });
    draw("text", { x: x(span) - 6, y: y(share) + 4, "text-anchor": "end" }, label(share));
  }
  draw("text", { x: x(span), y: height - 3 }, `${span / 60} min ago`);
  draw("text", { x: x(0), y: height - 3, "text-anchor": "end" }, "now");
  names.forEach((name, index) => {
    for (const run of series[index]) {
      const points = run.map(([age, share]) => `${x(age)},${y(share)}`).join(" ");
      const floor = `${x(run.at(-1)[0])},${y(0)} ${x(run[0][0])},${y(0)}`;
      draw("polygon", { class: `area ${name}`, points: `${points} ${floor}` });
      draw("polyline", { class: `curve ${name}`, points });
    }
  });
}

function showDirection(direction, status) {
  const [section, figures] = [sections[direction], status[direction]];
  const other = status[direction === "in" ? "out" : "in"];
  section.hidden = !figures.datagrams;
  if (section.hidden) return;
  section.style.order = other.datagrams > 2 * figures.datagrams ? 1 : 0;
  const before = earlier(readings.length - 1);
  const seconds = status.uptime_seconds - before.uptime_seconds;
  const rate = Math.round((figures.datagrams - before[direction].datagrams) / seconds);
  section.querySelector(".rate").textContent = seconds ? `${count(rate, "datagram")} a second` : "";
  for (const name of ["loss_before", "loss_after", "bytes_added"]) {
    section.querySelector(`.${name} b`).textContent = percent(figures[name].recent);
  }
  const of = (...names) => Object.fromEntries(names.map((name) => [name, curves(direction, name)]));
  plot(section.querySelector("svg.loss"), of("loss_before", "loss_after"));
  plot(section.querySelector("svg.bytes"), of("bytes_added"));
}

// The runs of one figure, in the plot's unit. They too are broken where nothing was sent.
function levels(name, scale) {
  const runs = [[]];
  for (const reading of readings) {
    const age = readings.at(-1).uptime_seconds - reading.uptime_seconds;
    if (reading.queue_seconds === null) runs.push([]);
    else runs.at(-1).push([age, reading[name] * scale]);
  }
  return { [name]: runs.filter((run) => run.length) };
}

function showRoom(status) {
  byId("room").hidden = !status.out.datagrams;
  if (byId("room").hidden) return;
  const label = (value) => `${Number(value.toPrecision(2))}`;
  byId("rate").querySelector("b").textContent = megabits(status.advised_rate / 8);
  plot(byId("rate").querySelector("svg"), levels("advised_rate", 1e-6), label);
  byId("queue").querySelector("b").textContent = milliseconds(status.queue_seconds);
  plot(byId("queue").querySelector("svg"), levels("queue_seconds", 1e3), label, 10);
}

const UNUSED = {
  standby: "it waits until every other path is down",
  backup: "the others can carry it all",
  silent: "it has stopped answering",
  queue: "its queue is long",
  loss: "it has lost packets of late",
  narrow: "it carries too little",
  slower: "another is quicker",
  spare: "another is as good",
};

function milliseconds(seconds) {
  return seconds === null ? "–" : `${(seconds * 1000).toFixed(seconds < 0.01 ? 1 : 0)} ms`;
}

function megabits(bytes) {
  return bytes === null ? "–" : `${Number((bytes * 8e-6).toPrecision(2))} Mbit/s`;
}

function pathRow(path) {
  const row = document.createElement("tr");
  const add = (textContent, className = "") =>
    Object.assign(row.insertCell(), { textContent, className });
  const name = add(path.name);
  if (path.unused in UNUSED) {
    const note = name.appendChild(document.createElement("div"));
    Object.assign(note, { textContent: `unused: ${UNUSED[path.unused]}`, className: "quiet" });
  }
  add(path.state, `state ${path.state}`);
  add(milliseconds(path.round_trip_seconds));
  add(percent(path.loss_out));
  add(path.mtu ?? "–", "wide");
  add(megabits(path.rate_bytes_per_second), "wide");
  add(milliseconds(path.queue_seconds), "wide");
  add(path.share === null ? "–" : `${Math.round(path.share * 100)}%`);
  return row;
}

function showState(text, tone, isStale) {
  if (byId("state").textContent !== text) byId("state").textContent = text;
  byId("state").className = `state ${tone}`;
  document.querySelector("main").classList.toggle("stale", isStale);
}

function show(status) {
  document.querySelector("main").hidden = false;
  document.title = `fectunnel ${status.role}`;
  byId("role").textContent = status.role;
  byId("summary").textContent = [
    count(status.peers, "peer"),
    count(status.flows, "flow"),
    `up ${duration(status.uptime_seconds)}`,
  ].join(" · ");
  byId("advice").textContent = status.advice.text;
  byId("advice").className = `card ${TONES[status.advice.kind] ?? "warn"}`;
  for (const direction in DIRECTIONS) showDirection(direction, status);
  showRoom(status);
  byId("paths").replaceChildren(...status.paths.map(pathRow));
  byId("paths").closest("section").hidden = !status.paths.length;
  const drops = Object.entries(status.drops).map(([reason, number]) => `${reason} ${number}`);
  byId("drops").textContent = drops.length ? `Dropped since the start: ${drops.join(", ")}.` : "";
  byId("window").textContent = `Figures are of the last ${duration(status.recent_seconds)}.`;
}

async function get(route) {
  return (await fetch(route, { signal: AbortSignal.timeout(PATIENCE_MS) })).json();
}

async function refresh() {
  let status;
  try {
    status = await get("status");
    // There is a gap on opening, after the page was out of view, and if the daemon has restarted.
    const missed = status.uptime_seconds - readings.at(-1)?.uptime_seconds;
    if (!(missed >= 0 && missed < SMOOTHING)) readings = await get("history");
  } catch {
    return showState("not answering", "bad", true);
  }
  const now = status.uptime_seconds;
  const isKept = (old) => old.uptime_seconds <= now && now - old.uptime_seconds <= SPANS.at(-1);
  readings = [...readings.filter(isKept), status];
  showState(status.ready ? "ready" : "not ready", status.ready ? "good" : "bad", false);
  show(status);
}

async function poll() {
  if (!document.hidden) await refresh();
  setTimeout(poll, POLL_MS);
}

for (const [direction, words] of Object.entries(DIRECTIONS)) {
  const section = byId("direction").content.firstElementChild.cloneNode(true);
  section.id = direction;
  section.querySelector(".title").textContent = words.title;
  section.querySelector(".added").textContent = words.added;
  sections[direction] = byId("directions").appendChild(section);
}
addEventListener("resize", () => readings.length && show(readings.at(-1)));
poll();
