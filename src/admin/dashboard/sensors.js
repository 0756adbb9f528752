// Lists the sensors, and plots the one that is chosen.

import { chart } from "./chart.js";
import { ask, count, element, number, show, time } from "./format.js";

const [EVERY_MS, MOST_PLOTS] = [3000, 12];
const byId = (id) => document.getElementById(id);
let [chosen, turn, timer] = [null, 0, null];

function row(sensor) {
  const values = Object.entries(sensor.last.fields).map(([key, value]) => `${key}=${value}`).join("  ");
  const rate = sensor.readings_per_second;
  const pace = rate !== null && (rate > 1 ? `${number(rate)} a second` : `every ${time(1 / rate)}`);
  const ago = time(Math.ceil(sensor.heard_seconds_ago) || 1);
  const button = element("button", "sensor",
    element("span", "", element("b", "", sensor.name), element("span", "quiet", ` ${sensor.last.type}`)),
    element("code", "", values),
    element("span", sensor.silent ? "toned bad" : "quiet", sensor.silent ? `silent for ${ago}` : `heard ${ago} ago`),
    element("span", "quiet", pace));
  Object.assign(button.dataset, { id: sensor.id, name: sensor.name });
  return element("li", "", button);
}

function plot(readings) {
  const isNumeric = (value) => ["number", "boolean"].includes(typeof value);
  const keys = new Set((readings ?? []).flatMap(({ fields }) => Object.keys(fields).filter((key) => isNumeric(fields[key]))));
  const shown = [...keys].slice(0, MOST_PLOTS);
  const why = readings === null ? "Only a type with a SQLite sink can be plotted." : "It has no stored numbers to plot.";
  show("plots", shown.length ? shown.map((_, index) => Object.assign(element("div"), { id: `plot-${index}` })) : element("p", "quiet", why));
  shown.forEach((name, index) => {
    const own = readings.filter(({ fields }) => isNumeric(fields[name]));
    const line = { name, values: own.map(({ fields }) => Number(fields[name])) };
    const label = (value) => String(Number(value.toPrecision(6)));
    chart(`plot-${index}`, own.map((reading) => reading.time / 1e9), [line], { label, dated: true });
  });
}

async function refresh() {
  const own = ++turn;
  clearTimeout(timer);
  try {
    const query = new URLSearchParams({ search: byId("search").value, silent: byId("silent").checked });
    const [listing, recent] = await Promise.all([ask(`api/sensors?${query}`), chosen && ask(`api/sensors/readings?id=${chosen.id}`)]);
    if (own !== turn) return;
    const focused = document.activeElement.dataset.id;
    show("about", `${count(listing.total, "sensor")}, ${listing.silent} silent`);
    show("sensors", listing.sensors.map(row));
    [...document.querySelectorAll(".sensor")].find((button) => button.dataset.id === focused)?.focus({ preventScroll: true });
    const unlisted = listing.matches - listing.sensors.length;
    show("more", unlisted > 0 ? `Search to find the other ${count(unlisted, "sensor")}.` : listing.matches === 0 && (listing.total ? "No sensor matches." : "No sensor has been heard yet."));
    byId("chosen").hidden = !recent;
    if (recent) {
      show("chosen-name", chosen.name);
      plot(recent.readings);
    }
    byId("offline").hidden = true;
  } catch (error) {
    if (own !== turn) return;
    show("offline", error.message);
    byId("offline").hidden = false;
    chosen = null;
  }
  timer = setTimeout(refresh, EVERY_MS);
}

byId("filters").addEventListener("input", () => {
  clearTimeout(timer);
  timer = setTimeout(refresh, 200);
});
byId("sensors").addEventListener("click", async ({ target }) => {
  const button = target.closest(".sensor");
  if (!button) return;
  chosen = { ...button.dataset };
  await refresh();
  byId("chosen").scrollIntoView({ block: "nearest" });
});
refresh();
