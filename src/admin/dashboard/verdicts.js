// The three answers at the top: is data flowing, is it safe, and how much can it carry.

import { bytes, count, element, multiple, number, percent, sinkName, time } from "./format.js";

const sum = (types, key) => types.reduce((total, type) => total + type[key], 0);

function flow(status, rates) {
  const failing = status.types.flatMap((type) => type.sinks.filter((sink) => sink.error !== null).map((sink) => sinkName(type.name, sink.name)));
  const source = status.sources.find((source) => !source.up);
  const both = `${number(rates.acknowledged)} readings/s in, ${number(rates.delivered)} out.`;
  const total = sum(status.types, "acknowledged");
  if (status.not_ready !== null) return ["bad", "Refusing data", status.not_ready];
  if (failing.length) return ["bad", "A sink is failing", `${failing.join(", ")}: readings wait in the journal. ${both}`];
  if (source) return ["warn", "A source is down", `The ${source.kind} source ${source.name} is not connected. ${both}`];
  if (status.needs_restart.length) return ["warn", "A restart is due", `The file has changes that a reload cannot apply: ${status.needs_restart.join(", ")}. ${both}`];
  if (rates.acknowledged > 0 || rates.delivered > 0) return ["good", "Flowing", both];
  if (total > 0) return ["idle", "Quiet", `Nothing just now; ${count(total, "reading")} since the start.`];
  return ["idle", "No readings yet", "The daemon printed its addresses, and a command that sends a first reading."];
}

function safety({ types, orphans, tuning, clock_warning: clockWarning }) {
  const [damaged, backlog] = [sum(types, "damaged_bytes"), sum(types, "backlog")];
  const fullness = (type) => type.journal_bytes / type.journal_max_bytes;
  const fullest = types.reduce((most, type) => (fullness(type) > fullness(most) ? type : most));
  const oldest = Math.max(...types.flatMap((type) => type.sinks).map((sink) => sink.oldest_seconds ?? 0));
  const soonest = Math.min(...types.map((type) => type.full_in_seconds ?? Infinity));
  const waiting = `${count(backlog, "reading")} on disk, not yet delivered.`
    + (oldest > 2 ? ` The oldest has waited ${time(Math.round(oldest))}.` : "")
    + (soonest < Infinity ? ` At this rate a journal is full in ${soonest > 3e7 ? "over a year" : time(soonest)}.` : "");
  if (damaged > 0) return ["bad", "Journal damaged", `${bytes(damaged)} could not be read, and were set aside. See the log.`];
  if (fullness(fullest) > 0.8) return ["warn", "Safe, but nearly full", `The journal of ${fullest.name} is ${percent(fullness(fullest))} full. ${waiting}`];
  if (orphans.length) return ["warn", "Safe, but stranded", `${count(sum(orphans, "readings"), "reading")} wait for types or sinks that are not configured: ${orphans.map((orphan) => sinkName(orphan.name, orphan.sink)).join(", ")}.`];
  const warnings = types.flatMap((type) => type.sinks.flatMap((sink) => sink.warnings.map((text) => `${sinkName(type.name, sink.name)}: ${text}.`)));
  if (clockWarning !== null) warnings.unshift(`Clock: ${clockWarning}.`);
  if (warnings.length) return ["warn", "Safe, but needs attention", warnings.join(" ")];
  if (backlog === 0) return ["good", "Safe", "Everything acknowledged has been delivered."];
  if (tuning.time_to_drain === null || types.some((type) => type.sink_error !== null)) return ["warn", "Safe, but falling behind", waiting];
  return ["good", "Safe", tuning.time_to_drain > 1 ? `${waiting} Caught up in ${time(tuning.time_to_drain)}.` : waiting];
}

function capacity({ tuning, types }) {
  if (types.some((type) => type.sink_error !== null)) return ["idle", "Unknown for now", "It cannot be judged while a sink is failing."];
  const { headroom, capacity, capacity_limit: limit, readings_rate: load, goal } = tuning;
  if (headroom === null || capacity === null) return ["idle", headroom === null ? "No load to judge by" : "Not known yet", "Capacity is worked out from measured jobs."];
  const least = tuning.capacity_at_least ? "at least " : "";
  const most = ["advise", "off"].includes(goal) ? headroom : capacity;
  // A lower bound near the load is no warning, since the pools are sized to just that.
  const tone = most < 1 ? "bad" : most < 1.25 && !tuning.capacity_at_least ? "warn" : "good";
  return [tone, `${least}${number(capacity * load)} readings/s`, `Limited by ${limit}. Headroom at the present sizes: ${least}${multiple(headroom)} the load.`];
}

export function verdicts(status, rates) {
  const answers = { Flow: flow(status, rates), Safety: safety(status), Capacity: capacity(status) };
  return Object.entries(answers).map(([question, [tone, answer, detail]]) =>
    element("div", `card verdict ${tone}`, element("h2", "quiet", question), element("p", "toned", answer), element("p", "", detail)));
}
