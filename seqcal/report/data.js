// The packed data (see payload.py), the run's clock, and small helpers. The scripts share a scope.

class Block {
  constructor(bytes, { blockAt, shape }) {
    this.shape = shape;
    this.length = shape.at(-1);
    this.count = shape.slice(0, -1).reduce((a, b) => a * b, 1);
    this.size = this.count * (this.length + 1);
    this.planes = bytes.subarray(blockAt, blockAt + 4 * this.size);
  }

  /** Decode the series at these leading indices. */
  row(...indices) {
    const row = indices.reduce((sum, index, axis) => sum * this.shape[axis] + index, 0);
    const word = new DataView(new ArrayBuffer(4));
    const read = (i) => {
      for (let byte = 0; byte < 4; byte++) word.setUint8(byte, this.planes[byte * this.size + i]);
      return word.getFloat32(0, true);
    };
    const base = read(row), first = this.count + row * this.length;
    return Array.from({ length: this.length }, (_, i) => base + read(first + i));
  }
}

async function unpack(text) {
  const binary = atob(text), packed = new Uint8Array(binary.length);
  for (let i = 0; i < binary.length; i++) packed[i] = binary.charCodeAt(i);
  const stream = new Response(packed).body.pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const split = bytes.indexOf(10), blocks = bytes.subarray(split + 1);
  const head = new TextDecoder().decode(bytes.subarray(0, split));
  return JSON.parse(head, (_, item) => (item?.blockAt >= 0 ? new Block(blocks, item) : item));
}

const byId = (id) => document.getElementById(id);
const data = await unpack(byId("data").textContent);
const { clock } = data;

// Children are appended as nodes or as text, never parsed, so that a name cannot become markup.
function fill(node, attributes = {}, ...children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
const html = (tag, ...rest) => fill(document.createElement(tag), ...rest);
const svg = (tag, ...rest) => fill(document.createElementNS("http://www.w3.org/2000/svg", tag), ...rest);

const only = (values, test) => values.map((value, i) => (test(i) ? value : NaN));
const figure = (value, digits = 3) => (isFinite(value) ? String(+value.toPrecision(digits)) : "–");
const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
const percent = (p) => (p >= 0.995 ? "over 99%" : `${Math.round(100 * p)}%`);
const withUnit = (text, unit) => (unit ? `${text} (${unit})` : text);

function onNewWidth(redraw) {
  let width = innerWidth;
  addEventListener("resize", () => {
    if (innerWidth !== width) redraw(); // a phone changes its height at every scroll
    width = innerWidth;
  });
}

function shortened(text, most) {
  const letters = [...text], half = Math.floor(most / 2);
  if (letters.length <= most) return text;
  return `${letters.slice(0, half).join("")}…${letters.slice(1 - half).join("")}`;
}

/** Find the index of the value nearest to `target`. */
function nearest(values, target) {
  const distance = (i) => Math.abs(values[i] - target);
  return values.reduce((best, _, i) => (distance(i) < distance(best) ? i : best), 0);
}

const offsetAt = (time) => (clock.offsets.findLast(([from]) => from <= time) ?? clock.offsets[0])[1];
const wallClock = (time) => new Date(1000 * (time + offsetAt(time))).toISOString().replace("T", " ");

function timeText(time) {
  if (clock.dated) return wallClock(time).slice(0, clock.unit === "s" ? 19 : 16);
  return `${+((time - clock.origin) / clock.scale).toFixed(2)} ${clock.unit}`;
}
