// The pools and sinks, drawn in the order that a reading passes them.

import { bytes, count, element, number, percent, poolName, sinkName, time } from "./format.js";

const MOST_DOTS = 64;
const HELD = {
  bounds: "Held at its maximum",
  budget: "Held: the thread budget is spent",
  cpu: "Held: more would wait for a core",
  sink_limit: "Held: its sink serves no more at once",
  jitter: "Overflows in brief bunches; a longer queue would take them",
  sink_down: "Held: its sink fails or hangs",
};

const remark = (tone, words) => words && element("p", `quiet toned ${tone}`, words);

// A batch interval holds a pool at its limit on purpose, so only more than that is a warning.
function busiest(pool, tuning) {
  return pool.batches?.interval ? (1 + tuning.max_utilization) / 2 : tuning.max_utilization;
}

function gauge(name, share, limit, words) {
  const level = element("div");
  level.style.width = percent(Math.min(share, 1));
  const track = element("div", share > limit ? "track full" : "track", level);
  return element("div", "gauge quiet", element("span", "", name), track, element("span", "", words));
}

function latencyRemark(latency) {
  if (!latency) return null;
  const target = `its latency target of ${time(latency.target)}`;
  if (latency.state === "met") return remark("good", `Meets ${target}`);
  return latency.state === "missed" ? remark("warn", `Misses ${target}`) : remark("bad", latency.why ?? `Cannot meet ${target}`);
}

function poolNode(pool, isBottleneck, mostUtilization) {
  const { threads, advised, measured, queue_length: queued, queue_capacity: places } = pool;
  const advice = advised !== null && advised !== threads ? ` (advice: ${advised})` : "";
  const dots = Array.from({ length: Math.min(threads, MOST_DOTS) }, () => element("i"));
  const node = element("div", `node ${pool.stage}${isBottleneck ? " bottleneck" : ""}`,
    element("p", "spread", element("b", "", poolName(pool)), isBottleneck && element("span", "quiet toned warn", "bottleneck")),
    element("p", "spread", element("span", "size", count(threads, "thread") + advice), element("span", "quiet", `${number(measured.arrival_rate)} jobs/s`)),
    element("div", "dots", dots),
    pool.batches?.interval > 0 && element("p", "quiet", `batches of ${number(pool.batches.mean_readings)}, at least ${time(pool.batches.interval)} apart`),
    gauge("busy", measured.utilization, mostUtilization, percent(measured.utilization)),
    gauge("queue", places ? queued / places : 0, 0.9, places ? `${number(queued)} of ${number(places)}` : "none"),
    remark("warn", HELD[pool.held]),
    latencyRemark(pool.latency));
  node.dataset.pool = poolName(pool);
  return node;
}

function sinkNode(type, sink) {
  const [tone, health] = sink.error !== null ? ["bad", `failing for ${time(Math.ceil(sink.failing_seconds))}`]
    : sink.delivered > 0 ? ["good", "healthy"] : ["idle", "nothing written yet"];
  return element("div", `node sink${sink.error !== null || type.no_room !== null ? " trouble" : ""}`,
    element("p", "spread", element("b", "", `${sinkName(type.name, sink.name)} → ${sink.kind}`), element("span", `quiet toned ${tone}`, health)),
    element("p", "spread", element("span", "", `backlog ${number(sink.backlog)}`), element("span", "quiet", `${number(sink.delivered)} delivered`)),
    gauge("journal", type.journal_bytes / type.journal_max_bytes, 0.8, bytes(type.journal_bytes)),
    remark("warn", sink.oldest_seconds > 2 && `The oldest has waited ${time(Math.round(sink.oldest_seconds))}`),
    remark("warn", sink.skipped > 0 && `Missed ${count(sink.skipped, "reading")}`),
    remark("bad", sink.error),
    remark("bad", type.no_room));
}

export function tandem({ types, tuning }) {
  // Each sink has a row, and a pool stands beside those that it feeds.
  const rows = types.flatMap((type) => type.sinks.map((sink) => [type, sink]));
  const place = (node, feeds) => {
    node.style.setProperty("--row", `${rows.findIndex(feeds) + 1} / span ${rows.filter(feeds).length}`);
    return node;
  };
  const fedBy = (pool) => ([type, sink]) => pool.type === null || (type.name === pool.type && (!pool.sink || sink.name === pool.sink));
  // The tightest pool is no bottleneck until it is at least half as busy as it may be.
  const isBottleneck = (pool, index) => index === tuning.bottleneck && pool.held !== "sink_down" && pool.measured.utilization > tuning.max_utilization / 2;
  return [
    ...tuning.pools.map((pool, index) => place(poolNode(pool, isBottleneck(pool, index), busiest(pool, tuning)), fedBy(pool))),
    ...rows.map((row) => place(sinkNode(...row), (other) => other === row)),
  ];
}
