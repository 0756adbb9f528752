// Requests, elements and numbers. Strings only ever become text nodes, so a sender's markup stays text.

export const PATIENCE_MS = 4000;

export async function ask(path) {
  // `fetch` refuses a base address that holds a password.
  const url = new URL(path, location.origin + location.pathname);
  const answer = await fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS) }).catch(() => {
    throw new Error("The daemon does not answer.");
  });
  if (answer.status === 503) throw new Error("The daemon is recovering its journal.");
  if (!answer.ok) throw new Error(`The daemon answers ${answer.status}: ${(await answer.text()).trim()}.`);
  return answer.json();
}

export function element(tag, classes, ...children) {
  const made = document.createElement(tag);
  if (classes) made.className = classes;
  made.append(...children.flat().filter((child) => child || child === 0));
  return made;
}

// Leaves equal content alone, so that a selection survives the next refresh.
export function show(id, ...children) {
  const parent = document.getElementById(id);
  const fresh = [...element("div", "", ...children).childNodes];
  const old = parent.childNodes;
  if (fresh.length !== old.length || fresh.some((node, index) => !node.isEqualNode(old[index]))) {
    parent.replaceChildren(...fresh);
  }
}

const figures = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const compact = new Intl.NumberFormat("en", { maximumSignificantDigits: 3, notation: "compact" });

export const number = (value) => compact.format(value);
export const percent = (share) => `${Math.round(100 * share)}%`;
export const count = (value, noun) => `${value.toLocaleString("en")} ${noun}${value === 1 ? "" : "s"}`;

function scaled(value, units) {
  const [unit, size] = units.find(([, size]) => value >= size) ?? units.at(-1);
  return `${figures.format(value / size)} ${unit}`;
}

export function time(seconds) {
  const units = [["days", 86400], ["h", 3600], ["min", 60], ["s", 1], ["ms", 1e-3], ["µs", 1e-6]];
  return seconds === 0 ? "0" : scaled(seconds, units);
}

export function bytes(value) {
  return scaled(value, [["TiB", 2 ** 40], ["GiB", 2 ** 30], ["MiB", 2 ** 20], ["KiB", 2 ** 10], ["B", 1]]);
}

export function multiple(factor) {
  return factor > 1000 ? "over 1,000×" : `${factor.toFixed(factor < 2 ? 2 : factor < 10 ? 1 : 0)}×`;
}

export const sinkName = (type, sink) => (sink ? `${type}.${sink}` : type);
export const poolName = (pool) => (pool.type === null ? pool.stage : `${sinkName(pool.type, pool.sink)}/${pool.stage}`);
