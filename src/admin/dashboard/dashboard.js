// Asks the daemon for its status each second, and fills the page.

import { chart } from "./chart.js";
import { PATIENCE_MS, ask, bytes, count, element, number, show, time } from "./format.js";
import { tandem } from "./tandem.js";
import { verdicts } from "./verdicts.js";

const EVERY_MS = 1000;
const GOALS = {
  consolidation: "sized for the fewest threads",
  throughput: "sized for the most throughput",
  advise: "advice only, nothing is applied",
  off: "tuning is off",
};
// When the controller's clock read zero, on this browser's clock.
let epoch = 0;
let lastAnswer = null;

const clock = (at) => new Date(at).toLocaleTimeString();

function rate(from, to, key) {
  return from && to.at > from.at ? (to[key] - from[key]) / (to.at - from.at) : null;
}

function drawCharts(history) {
  const times = history.map((point) => point.at);
  const line = (name, read, dashed) => ({ name, dashed, values: history.map(read) });
  const load = (key, dashed) => line(key, (point, index) => rate(history[index - 1], point, key), dashed);
  const latency = (key, dashed) => line(key, (point) => point[key], dashed);
  const stages = ["handler", "demux", "completion"].map((name, stage) => line(name, (point) => point.threads[stage]));
  chart("load", times, [load("acknowledged"), load("delivered", true)], { label: number, smallestStep: 1 });
  chart("threads", times, stages, { label: number, smallestStep: 1 });
  chart("latency", times, [latency("measured"), latency("predicted", true)], { label: time, smallestStep: 1e-5 });
}

function drawLists({ tuning, dead_letters: letters }) {
  const orElse = (items, words) => (items.length ? items.reverse() : [element("li", "quiet", words)]);
  const decision = ({ at, sentence }) => element("li", "", element("span", "quiet", `${clock(epoch + 1000 * at)} `), sentence);
  const letter = ({ time, type, address, sender, reason, payload }) => element("li", "",
    element("p", "quiet", [new Date(time).toLocaleString(), type, address, sender].filter(Boolean).join(" · ")),
    element("p", "", reason),
    element("code", "", payload));
  show("decisions", orElse(tuning.decisions.map(decision), "No pool has needed a change."));
  show("letters", orElse(letters.recent.map(letter), "None. What cannot be decoded or stored is kept here."));
  show("letter-count", letters.count > 0 && `${count(letters.count, "letter")}, ${bytes(letters.bytes)}`);
}

function draw(status, history) {
  const { tuning } = status;
  const start = Date.now() - 1000 * tuning.at;
  if (Math.abs(start - epoch) > 1000 * tuning.interval + PATIENCE_MS) epoch = start;
  const recent = (key) => rate(history.at(-4) ?? history[0], history.at(-1), key) ?? 0;
  const threads = tuning.pools.reduce((total, pool) => total + pool.threads, 0);
  show("about", `${status.version} · up ${time(Math.ceil(status.uptime_seconds))} · ${count(status.connections, "connection")}`);
  show("goal", `${GOALS[tuning.goal]} · ${threads} of ${count(tuning.budget, "thread")} on ${count(tuning.cores, "core")}`);
  show("verdicts", verdicts(status, { acknowledged: recent("acknowledged"), delivered: recent("delivered") }));
  show("tandem", tandem(status));
  const isDown = status.types.some((type) => type.sink_error !== null);
  show("latency-note", isDown ? "not measured while a sink fails" : "mean time in the pools, slowest type");
  drawCharts(history);
  drawLists(status);
}

async function refresh() {
  const [main, offline] = [document.querySelector("main"), document.getElementById("offline")];
  try {
    const [status, history] = await Promise.all([ask("api/status"), ask("api/history")]);
    main.hidden = false;
    draw(status, history);
    lastAnswer = Date.now();
    offline.hidden = true;
  } catch (error) {
    show("offline", error.message, lastAnswer && ` These figures are from ${clock(lastAnswer)}.`, " Trying again…");
    offline.hidden = false;
  }
  main.classList.toggle("stale", !offline.hidden);
  setTimeout(refresh, EVERY_MS);
}

refresh();
