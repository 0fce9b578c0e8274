// A room's whole log: its CO2, people and air, in charts that zoom together.

const GUIDES = [1000, 1500]; // ppm
const FEWEST_SHOWN = 6; // rows
const NARROW_DAY = 10; // pixels, in which a day's rise and fall would be a blot
const PRINT_WIDTH = 700; // pixels

function roomSeries({ series }) {
  let time = series.start;
  const times = series.steps.row(0).map((step) => (time += step));
  const paused = times.map(() => false);
  for (const row of series.paused) paused[row] = true;
  const [co2, outdoor, used] = [0, 1, 2].map((i) => series.co2.row(i));
  const [people, air] = [series.people, series.air].map((block) => [0, 1, 2].map((i) => block.row(i)));
  return { times, paused, co2, outdoor, used, people, air, meanAir: series.air.row(3) };
}

/** The CO2 with more air in use, as replay.py works it out. */
function replayed({ times, paused, co2, outdoor, used, meanAir }, extra, since) {
  const excess = (i) => co2[i] - outdoor[i] || 0;
  let saved = 0;
  return co2.map((value, i) => {
    if (i === 0 || paused[i]) return value - (saved = 0);
    const added = extra * used[i - 1] * (times[i - 1] >= since), rate = Math.max(meanAir[i - 1] + added, data.airing.leastAir);
    const changes = (rate * (times[i] - times[i - 1])) / 3600;
    const kept = Math.exp(-changes), meanKept = -Math.expm1(-changes) / changes;
    saved = kept * saved + (added / rate) * (excess(i) * (1 - meanKept) + excess(i - 1) * (meanKept - kept));
    return value - Math.min(saved, Math.max(excess(i), 0));
  });
}

/** Group the rows between two times: two groups a pixel, or whole days. None spans a pause. */
function visibleGroups({ times, paused }, [from, to], width) {
  const groups = [], daily = (width * DAY) / (to - from) < NARROW_DAY;
  let last = NaN;
  times.forEach((time, i) => {
    if (time < from || time > to) return;
    const column = Math.floor(daily ? (time + offsetAt(time)) / DAY : (2 * width * (time - from)) / (to - from));
    if (column !== last || paused[i]) groups.push([]);
    groups.at(-1).push(i);
    last = column;
  });
  return groups;
}

class RoomView {
  constructor(article, room) {
    Object.assign(this, { article, room, series: roomSeries(room) });
    const { times } = this.series;
    this.whole = [times[0], Math.max(times.at(-1), times[0] + 1)];
    this.span = this.whole;
    this.extra = article.querySelector("[name=extra]");
    this.extra?.addEventListener("change", () => this.draw());
    for (const button of article.querySelectorAll("[data-zoom]")) {
      button.addEventListener("click", () => this.zoom(button.dataset.zoom));
    }
    const whatIf = article.querySelector(".what-if");
    if (whatIf) startWhatIf(whatIf, room);
  }

  zoom(how) {
    const [from, to] = this.span, length = to - from, { times, co2 } = this.series;
    const peak = times[co2.reduce((best, value, i) => (value > (co2[best] || 0) ? i : best), 0)];
    const midnight = peak - ((peak + offsetAt(peak)) % DAY);
    this.show({
      in: [from + length / 4, to - length / 4],
      out: [from - length / 2, to + length / 2],
      earlier: [from - length / 2, to - length / 2],
      later: [from + length / 2, to + length / 2],
      peak: [midnight, midnight + DAY],
      whole: this.whole,
    }[how]);
  }

  show([from, to]) {
    const [first, last] = this.whole, shortest = (FEWEST_SHOWN * (last - first)) / this.series.times.length;
    const length = Math.min(Math.max(to - from, shortest), last - first);
    const start = Math.max(first, Math.min((from + to - length) / 2, last - length));
    this.span = [start, start + length];
    this.draw();
  }

  /** Let a drag across a chart choose the span. */
  follow(chart) {
    const { node } = chart;
    node.addEventListener("pointerdown", (down) => {
      const from = chart.timeAt(down), mark = chart.path("", "selection");
      node.setPointerCapture(down.pointerId);
      node.onpointermove = (move) => {
        mark.setAttribute("d", `M${chart.x(from)} 4H${chart.x(chart.timeAt(move))}V${chart.bottom}H${chart.x(from)}Z`);
      };
      node.onpointerup = node.onpointercancel = (up) => {
        node.onpointermove = node.onpointerup = node.onpointercancel = null;
        mark.remove();
        const dragged = up.type === "pointerup" && Math.abs(up.clientX - down.clientX) > 8;
        if (dragged) this.show([from, chart.timeAt(up)].sort((a, b) => a - b));
      };
    });
  }

  draw(width = Math.max(this.article.querySelector(".panels").clientWidth, 240)) {
    const { series, span } = this, groups = visibleGroups(series, span, width);
    const of = (values, pick) => groups.map((rows) => {
      const known = rows.map((i) => values[i]).filter(isFinite);
      return known.length ? known.reduce((a, b) => pick(a, b)) : NaN;
    });
    const [highest, lowest] = [Math.max, Math.min].map((pick) => (values) => of(values, pick));
    const times = lowest(series.times), gaps = groups.map(([first]) => series.paused[first]);
    const used = highest(series.used), figures = [];
    const panel = (title, unit, shown, height) => {
      const parent = html("figure");
      const chart = new Chart(parent, { title, unit, times: span, series: shown, width, height, lowest: 0, left: 44 });
      chart.shade(times, used, gaps);
      this.follow(chart);
      figures.push(parent);
      return chart;
    };

    const extra = +(this.extra?.value ?? 0);
    this.drawCo2(panel, times, gaps, highest, extra);
    for (const [title, [middle, lower, upper]] of [["People", series.people], ["Air changes an hour", series.air]]) {
      const [line, low, high] = [highest(middle), lowest(lower), highest(upper)];
      // A very unsure band would flatten the line.
      const top = 2 * line.reduce((most, value) => (value > most ? value : most), 0.5);
      const capped = high.map((value) => Math.min(value, top));
      const chart = panel(title, "", [line, capped, [1]], 135);
      chart.band(times, low, capped, gaps);
      if (high.some((value) => value > top)) figures.at(-1).firstChild.append(html("span", { class: "aside" }, " (the band is cut off at the top)"));
      chart.line(times, line, "", gaps);
      if (!line.some(isFinite)) chart.text((chart.left + chart.right) / 2, chart.bottom / 2, "not known");
    }
    this.article.querySelector(".panels").replaceChildren(...figures);
    const crowded = this.room.series.thinned || groups.some((rows) => rows.length > 1);
    this.article.querySelector(".span").textContent =
      `${timeText(span[0])} to ${timeText(span[1])}.${crowded ? " Where readings crowd, the highest is drawn." : ""}`;
    const replay = this.article.querySelector(".replay");
    if (replay) replay.textContent = this.room.replays[this.extra.selectedIndex - 1] ?? "";
  }

  drawCo2(panel, times, gaps, highest, extra) {
    const { series } = this, co2 = highest(series.co2), outdoor = highest(series.outdoor);
    const limits = this.room.limits.map(([kind, ppm]) => outdoor.map((value) => (kind === "excess" ? value + ppm : ppm)));
    const chart = panel("CO2", "ppm", [co2, ...limits, GUIDES.slice(0, 1)], 250);
    for (const guide of GUIDES) chart.level(guide, "guide");
    for (const limit of limits) chart.line(times, limit, "limit", gaps);
    const keys = [["", "readings"], ["guide", `${GUIDES.join(" and ")} ppm`]];
    if (limits.length) keys.push(["limit", `limit: ${this.room.limits.map(([, , text]) => text).join(" and ")}`]);
    if (extra) {
      chart.line(times, highest(replayed(series, extra, this.room.since)), "replayed", gaps);
      keys.push(["replayed", `replayed with ${counted(extra, "more air change")} an hour`]);
    }
    chart.line(times, co2, "", gaps);
    if (!co2.some(isFinite)) chart.text((chart.left + chart.right) / 2, chart.bottom / 2, "no readings");
    const key = ([style, text]) => html("span", { class: `key ${style}` }, text);
    chart.node.previousSibling.append(...keys.map(key));
  }
}

function startRooms() {
  const articles = [...document.querySelectorAll(".room")], views = [], chooser = byId("room");
  const view = (i) => (views[i] ??= new RoomView(articles[i], data.rooms[i]));
  const choose = (chosen = chooser?.selectedIndex ?? 0) => {
    if (chooser) chooser.selectedIndex = chosen;
    articles.forEach((article, i) => article.classList.toggle("other", i !== chosen));
    view(chosen).draw();
  };
  chooser?.addEventListener("change", () => choose());
  for (const link of document.querySelectorAll("[data-room]")) {
    link.addEventListener("click", () => choose(+link.dataset.room));
  }
  addEventListener("beforeprint", () => {
    articles.forEach((_, i) => view(i).draw(PRINT_WIDTH));
    for (const details of document.querySelectorAll("details.printed")) details.open = true;
  });
  addEventListener("afterprint", () => choose());
  onNewWidth(() => choose());
  choose();
}

startRooms();
