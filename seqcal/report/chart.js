// Line charts over time, as SVG.

function roundTicks(low, high, most, factors = [1, 2, 5, 10]) {
  const rough = (high - low) / most, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * (factors.find((factor) => factor * power >= rough) ?? 10);
  const first = Math.ceil(low / step), count = Math.floor(high / step) - first + 1;
  return Array.from({ length: Math.min(count, 20) }, (_, i) => +((first + i) * step).toPrecision(12));
}

const DAY = 86400;
const CLOCK_STEPS = [1, 5, 15, 30, 60, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200];

/** List [seconds, label] at round times of the run's own clock. */
function timeTicks(low, high, room) {
  const { origin, scale } = clock, most = Math.max(room, 2);
  if (!clock.dated) {
    const ticks = roundTicks((low - origin) / scale, (high - origin) / scale, most, [1, 2, 3, 6, 10]);
    return ticks.map((tick) => [origin + tick * scale, String(tick)]);
  }
  const rough = (high - low) / most, ticks = [];
  const step = CLOCK_STEPS.find((s) => s >= rough) ?? DAY * Math.ceil(rough / DAY);
  for (let wall = Math.ceil((low + offsetAt(low)) / step) * step; ; wall += step) {
    const time = wall - offsetAt(wall - offsetAt(wall)), text = wallClock(time);
    if (time > high) return ticks;
    const day = new Date(1000 * wall).toUTCString().slice(5, 11).replace(/^0/, "");
    if (time >= low) ticks.push([time, wall % DAY ? text.slice(11, step < 60 ? 19 : 16) : day]);
  }
}

class Chart {
  /** Make axes from `times[0]` to `times[1]` that hold all of `series`, inside `parent`.
   * They start at `lowest` if that is given, and `left` of the edge. */
  constructor(parent, { title, unit, times, series, width, height, lowest, left }) {
    let low = Infinity, high = -Infinity;
    for (const value of series.flat().filter(isFinite)) {
      low = Math.min(low, value);
      high = Math.max(high, value);
    }
    if (low > high) low = high = 0;
    const margin = 0.07 * (high - low) || 0.05 * Math.abs(high) || 1;
    [this.low, this.high, this.times] = [lowest ?? low - margin, high + margin, times];
    const ticks = roundTicks(this.low, this.high, Math.max(height < 150 ? 3 : 5, height / 40));
    const labels = ticks.map((t) => (t && Math.abs(t) < 1e-4 ? t.toExponential() : String(t)));
    this.left = left ?? Math.max(44, 10 + 7 * Math.max(...labels.map((label) => label.length)));
    [this.right, this.bottom, this.width] = [width - 22, height - 34, width];
    const name = withUnit(title, unit);
    this.node = svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": name });
    ticks.forEach((tick, i) => {
      this.level(tick, "grid");
      this.text(this.left - 6, this.y(tick) + 4, labels[i], "end");
    });
    for (const [time, label] of timeTicks(...times, width / 65)) {
      this.moment(time, "grid");
      this.text(this.x(time), this.bottom + 14, label);
    }
    this.text((this.left + this.right) / 2, height - 4, clock.label);
    parent.append(html("figcaption", {}, name), this.node);
  }

  x(time) {
    const [first, last] = this.times;
    return +(this.left + ((time - first) / (last - first)) * (this.right - this.left)).toFixed(1);
  }

  y(value) {
    return +(this.bottom - ((value - this.low) / (this.high - this.low)) * (this.bottom - 4)).toFixed(1);
  }

  timeAt(event) {
    const box = this.node.getBoundingClientRect(), [first, last] = this.times;
    const x = ((event.clientX - box.left) / box.width) * this.width;
    return first + ((x - this.left) / (this.right - this.left)) * (last - first);
  }

  text(x, y, text, style = "") {
    this.node.append(svg("text", { x, y, class: style }, text));
  }

  path(d, style) {
    return this.node.appendChild(svg("path", { d, class: style }));
  }

  level(value, style) {
    if (value >= this.low && value < this.high) this.path(`M${this.left} ${this.y(value)}H${this.right}`, style);
  }

  moment(time, style) {
    return this.path(`M${this.x(time)} 4V${this.bottom}`, style);
  }

  /** Split indices into unbroken pieces: at missing values, and before each index in `gaps`. */
  static pieces(values, gaps) {
    const pieces = [];
    values.forEach((value, i) => {
      if (!isFinite(value)) return;
      if (pieces.at(-1)?.at(-1) !== i - 1 || gaps[i]) pieces.push([]);
      pieces.at(-1).push(i);
    });
    return pieces;
  }

  /** Give the points of a piece. A single point gets some width, so that it can be seen. */
  points(piece, times, values) {
    const shifted = piece.length > 1 ? piece.map((i) => [i, 0]) : [[piece[0], -3], [piece[0], 3]];
    return shifted.map(([i, shift]) => `${this.x(times[i]) + shift} ${this.y(values[i])}`);
  }

  line(times, values, style, gaps = []) {
    const parts = Chart.pieces(values, gaps).map((p) => `M${this.points(p, times, values).join("L")}`);
    this.path(parts.join(""), `line ${style}`);
  }

  band(times, lower, upper, gaps = []) {
    const parts = Chart.pieces(lower.map((value, i) => value + upper[i]), gaps).map((piece) => {
      const outline = [...this.points(piece, times, lower), ...this.points(piece, times, upper).reverse()];
      return `M${outline.join("L")}Z`;
    });
    this.path(parts.join(""), "band");
  }

  /** Tint the time from each marked point to the next. */
  shade(times, marked, gaps) {
    const parts = Chart.pieces(only(times, (i) => marked[i]), gaps).map((piece) => {
      const next = piece.at(-1) + 1, end = next < times.length && !gaps[next] ? next : next - 1;
      return `M${this.x(times[piece[0]])} 4H${this.x(times[end])}V${this.bottom}H${this.x(times[piece[0]])}Z`;
    });
    this.node.prepend(svg("path", { d: parts.join(""), class: "used" }));
  }

  marks(times, values, style) {
    const shape = style === "crosses" ? "m-3-3l6 6m0-6l-6 6" : "m-2 0a2 2 0 1 0 4 0a2 2 0 1 0-4 0";
    const at = (v, i) => (isFinite(v) ? `M${this.x(times[i])} ${this.y(v)}${shape}` : "");
    this.path(values.map(at).join(""), style);
  }
}
