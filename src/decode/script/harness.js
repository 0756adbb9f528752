// Runs a codec afresh for each message, so that nothing of one device reaches the next.
// `load` runs the codec's text, and returns its entry points.
(function (load) {
  const { stringify } = JSON;
  const RealDate = Date;
  let now = 0;

  // The only clock is the message's arrival.
  globalThis.Date = function Date(...parts) {
    if (!new.target) return new RealDate(now).toString();
    return parts.length ? new RealDate(...parts) : new RealDate(now);
  };
  Object.assign(globalThis.Date, { now: () => now, parse: RealDate.parse, UTC: RealDate.UTC });
  globalThis.Date.prototype = RealDate.prototype;
  RealDate.prototype.constructor = globalThis.Date;

  const quiet = () => {};
  const builtIn = new Set(Object.keys(globalThis));

  function entry() {
    for (const name of Object.keys(globalThis)) {
      if (!builtIn.has(name)) delete globalThis[name];
    }
    const module = { exports: {} };
    const console = { log: quiet, info: quiet, debug: quiet, warn: quiet, error: quiet };
    Object.assign(globalThis, { module, exports: module.exports, console });
    const [current, things, chirpstack] = load();
    const found = current || module.exports.decodeUplink || globalThis.driver?.decodeUplink;
    if (found) return found;
    if (things) return (input) => ({ data: things(input.bytes, input.fPort) });
    if (chirpstack) return (input) => ({ data: chirpstack(input.fPort, input.bytes, input.variables) });
    throw new Error("it defines no function decodeUplink(input)");
  }

  const exact = (_, value) => {
    if (typeof value !== "bigint") return value;
    return value === BigInt(Number(value)) ? Number(value) : value.toString();
  };

  return {
    check: () => void entry(),
    // Returns the data as JSON, and whether there were warnings.
    decode(input, arrival) {
      now = arrival;
      input.recvTime = new RealDate(now);
      const result = entry()(input);
      const errors = [].concat(result?.errors ?? []);
      if (errors.length) throw errors.map((error) => error?.message ?? error).join("; ");
      const isWrapped = ["data", "errors", "warnings"].some((key) => key in Object(result));
      const data = (isWrapped ? result.data : result) ?? null;
      let text;
      try {
        text = stringify(data);
      } catch {
        text = stringify(data, exact);
      }
      return [text ?? "null", result?.warnings?.length > 0];
    },
  };
})
