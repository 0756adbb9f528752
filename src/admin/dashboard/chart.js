// A line chart of the last few minutes, in SVG.

import { element, show, time } from "./format.js";

const [HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [150, 52, 6, 8, 20];

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

// The smallest of 1, 2 and 5 times a power of ten that is at least `least`.
function round(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= least);
}

// Each line has a name and a value for each of `times`. A null is a gap. The times end now and the
// values start at zero, unless it is `dated`: then both axes fit the data, and the times are epoch seconds.
export function chart(id, times, lines, { label, smallestStep = 0, dated }) {
  const width = Math.max(document.getElementById(id).clientWidth, 200);
  const values = lines.flatMap((line) => line.values).filter((value) => value !== null);
  const [lowest, highest] = dated ? [Math.min(...values), Math.max(...values)] : [0, Math.max(smallestStep, ...values)];
  const step = round(Math.max((highest - lowest) / 4, smallestStep) || 1);
  const floor = step * Math.floor(lowest / step);
  const steps = Math.max(Math.ceil((highest - floor) / step), 1);
  const now = times.at(-1) ?? 0;
  const span = dated ? now - times[0] || 1 : Math.max(60, 60 * Math.ceil((now - (times[0] ?? 0)) / 60));
  const stamp = (at) => new Date(1000 * at).toLocaleString([], { dateStyle: "short", timeStyle: "short" });
  const [first, last] = dated ? [stamp(now - span), stamp(now)] : [`${time(span)} ago`, "now"];
  const x = (at) => (width - RIGHT - ((now - at) / span) * (width - LEFT - RIGHT)).toFixed(1);
  const y = (value) => (HEIGHT - BOTTOM - ((value - floor) / step / steps) * (HEIGHT - TOP - BOTTOM)).toFixed(1);
  const text = (left, top, anchor, words) => shape("text", { x: left, y: top, "text-anchor": anchor }, words);
  const latest = lines.map(({ name, values }) => (values.at(-1) == null ? name : `${name} ${label(values.at(-1))}`));
  const style = (index) => `hue-${index}${lines[index].dashed ? " dashed" : ""}`;

  const picture = shape("svg", { viewBox: `0 0 ${width} ${HEIGHT}`, role: "img", "aria-label": latest.join(", ") });
  for (let index = 0; index <= (values.length ? steps : 0); index++) {
    const level = y(floor + index * step);
    picture.append(
      shape("line", { x1: LEFT, x2: width - RIGHT, y1: level, y2: level }),
      text(LEFT - 6, Number(level) + 4, "end", label(floor + index * step)),
    );
  }
  picture.append(text(LEFT, HEIGHT - 4, "start", first), text(width - RIGHT, HEIGHT - 4, "end", last));
  if (!values.length) picture.append(text(width / 2, HEIGHT / 2, "middle", "Nothing measured yet"));
  lines.forEach(({ values }, index) => {
    const point = (value, at) => (value === null ? "" : `${values[at - 1] == null ? "M" : "L"}${x(times[at])} ${y(value)}h0`);
    picture.append(shape("path", { class: style(index), d: values.map(point).join("") }));
  });
  show(id, picture, element("p", "legend quiet", latest.map((words, index) => element("span", style(index), words))));
}
