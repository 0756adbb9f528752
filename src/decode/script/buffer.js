// The part of Node's Buffer that codecs use to read a frame. Some LoRaWAN servers provide it.
(function () {
  class Buffer extends Uint8Array {
    static from(source, encoding) {
      if (typeof source !== "string") return new Buffer(source);
      if (encoding === "hex") return new Buffer((source.match(/../g) ?? []).map((pair) => parseInt(pair, 16)));
      if (encoding === "base64") return new Buffer(Uint8Array.fromBase64(source));
      return new Buffer([...unescape(encodeURIComponent(source))].map((one) => one.charCodeAt(0)));
    }
    static alloc = (length, fill = 0) => new Buffer(length).fill(fill);
    static concat = (parts) => new Buffer(parts.flatMap((part) => [...part]));
    static isBuffer = (value) => value instanceof Buffer;

    slice(start, end) {
      return this.subarray(start, end);
    }
    toString(encoding = "utf8", start, end) {
      const part = this.subarray(start, end);
      if (encoding === "hex") return part.toHex();
      if (encoding === "base64") return part.toBase64();
      const text = String.fromCharCode(...part);
      return encoding.startsWith("utf") ? decodeURIComponent(escape(text)) : text;
    }
  }

  const view = (bytes) => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  const define = (name, read) => {
    Buffer.prototype[`read${name}`] = Buffer.prototype[`read${name.replace("UInt", "Uint")}`] = read;
  };
  const kinds = { Float: "Float32", Double: "Float64", BigInt64: "BigInt64", BigUInt64: "BigUint64" };
  for (const bits of [8, 16, 32]) Object.assign(kinds, { [`Int${bits}`]: `Int${bits}`, [`UInt${bits}`]: `Uint${bits}` });
  for (const [order, little] of [["BE", false], ["LE", true]]) {
    for (const [name, kind] of Object.entries(kinds)) {
      define(name.endsWith("8") ? name : name + order, function (at = 0) {
        return view(this)[`get${kind}`](at, little);
      });
    }
    define(`UInt${order}`, function (at, length) {
      const bytes = Array.from({ length }, (_, n) => view(this).getUint8(at + n));
      return (little ? bytes.reverse() : bytes).reduce((sum, byte) => sum * 256 + byte, 0);
    });
    define(`Int${order}`, function (at, length) {
      const value = this[`readUInt${order}`](at, length);
      return value < 2 ** (8 * length - 1) ? value : value - 2 ** (8 * length);
    });
  }
  globalThis.Buffer = Buffer;
})
