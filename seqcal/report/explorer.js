// Step through windows and zones.

const { curves, tracks } = data;
const MOST_TRACKS = 36;
const state = { step: curves.kept.length - 1, zone: data.zones[0], threshold: NaN, cursors: [] };
const trackNamed = new Map(tracks.about.map(({ name }, t) => [name, t]));
const position = () => curves.kept[state.step];

function estimate(t) {
  const at = tracks.windows.indexOf(position());
  const [mean, lower, upper, informed] = [0, 1, 2, 3].map((i) => tracks.values.row(t, i)[at]);
  return { mean, lower, upper, informed: informed > 0.5 };
}

/** List the zone's own tracks, then those of no zone in particular. */
function zoneTracks() {
  const having = (test) => tracks.about.flatMap(({ zones }, t) => (test(zones) ? [t] : []));
  return [...having((zones) => zones.includes(state.zone)), ...having((zones) => !zones.length)];
}

/** Add an empty figure for each item first, so that each can be drawn at its final width. */
function panels(id, items, draw) {
  const figures = items.map(() => html("figure", {}, " "));
  byId(id).replaceChildren(...figures);
  const width = Math.max(figures[0]?.clientWidth ?? 0, 240);
  items.forEach((item, i) => draw(figures[i], item, width));
}

function drawFit(parent, o, width) {
  const [zone, quantity] = curves.outputs[o], end = windows.end[position()];
  const [, title, unit] = data.quantities.find(([name]) => name === quantity);
  const after = curves.times[state.step], times = after.map((time) => end + time);
  const series = [0, 1, 2, 3].map((i) => curves.values.row(state.step, o, i).slice(0, times.length));
  const [mean, lower, upper, read] = series, span = [times[0], times.at(-1)];
  const chart = new Chart(parent, { title: `${title} in ${zone}`, unit, times: span, series, width, height: 250 });
  chart.band(times, lower, upper);
  chart.moment(end, "rule");
  chart.marks(times, only(read, (i) => after[i] <= 0), "dots");
  chart.marks(times, only(read, (i) => after[i] > 0), "hollow");
  chart.line(times, only(mean, (i) => after[i] <= 0), "");
  chart.line(times, only(mean, (i) => after[i] >= 0), "dashed");
  if (data.co2 && quantity === "co2") {
    chart.level(state.threshold, "limit");
    const ahead = [times, mean, upper].map((values) => values.filter((_, i) => after[i] >= 0));
    const below = `${zone} is forecast to stay below ${state.threshold} ppm.`;
    const text = crossing(zone, ...ahead, state.threshold)?.[1] ?? below;
    byId("window-outlook").textContent = `As seen at ${timeText(end)}: ${text}`;
  }
  const residuals = only(read.map((value, i) => value - mean[i]), (i) => after[i] <= 0);
  if (!residuals.some(isFinite)) return parent.append(html("p", { class: "aside" }, "No readings in this window."));
  const reach = [residuals, residuals.map((value) => -value)];
  const below = new Chart(parent, { title: "Reading minus fit", unit, times: span, series: reach, width, height: 125 });
  below.level(0, "rule");
  below.marks(times, residuals, "dots");
}

function priorRow(t) {
  const { name, unit, prior } = tracks.about[t], { mean, lower, upper, informed } = estimate(t);
  const bar = svg("svg", { viewBox: "0 0 130 18", "aria-hidden": true });
  if (prior && isFinite(mean + lower + upper)) {
    const low = Math.min(prior[0], lower, mean), high = Math.max(prior[1], upper, mean);
    const x = (value) => 4 + (122 * (value - low)) / (high - low || 1);
    bar.append(
      svg("path", { d: `M${x(prior[0])} 9H${x(prior[1])}`, class: "prior" }),
      svg("path", { d: `M${x(lower)} 9H${x(upper)}`, class: informed ? "line" : "line second" }),
      svg("circle", { cx: x(mean), cy: 9, r: 2.5, class: informed ? "head" : "hollow" }),
    );
  }
  const needed = Math.floor(2.7 + Math.log10(Math.abs(mean) / (upper - lower || Infinity)));
  const digits = Math.min(8, Math.max(3, needed || 3));
  const range = `${figure(lower, digits)} to ${figure(upper, digits)}${informed ? "" : ", hardly informed"}`;
  const value = html("td", {}, `${figure(mean, digits)} ${unit} `, html("span", { class: "aside" }, `(${range})`));
  return html("tr", {}, html("th", { scope: "row" }, name), value, html("td", {}, bar));
}

function showWindow() {
  const w = position(), { zone } = state;
  const bad = [windows.converged[w] ? "" : " NOT CONVERGED.", windows.misfit[w] ? " Misfit." : ""].join("");
  const period = `${timeText(windows.start[w])} to ${timeText(windows.end[w])}`;
  byId("verdict").replaceChildren(
    `Window ${windows.numbers[w]}, ${period}.${bad ? "" : " Converged."}`,
    html("span", { class: "bad" }, bad),
  );
  byId("window").value = state.step;
  byId("window").setAttribute("aria-valuetext", `Window ${windows.numbers[w]}`);
  byId("window-back").disabled = state.step === 0;
  byId("window-next").disabled = state.step === curves.kept.length - 1;
  const remarks = [...windows.warnings[w].split(" | "), windows.assumed[w]].filter(Boolean);
  byId("warnings").replaceChildren(...remarks.map((text) => html("li", {}, shortened(text, 400))));
  byId("window-outlook").textContent = "";
  panels("fits", curves.outputs.flatMap(([name], o) => (name === zone ? [o] : [])), drawFit);
  if (data.network) {
    const estimateOf = (name) => (trackNamed.has(name) ? estimate(trackNamed.get(name)) : null);
    const peopleIn = (name) => presence?.people[presence.zones.indexOf(name)]?.[w];
    drawNetwork(zone, estimateOf, peopleIn, (name) => go(state.step, name));
  }
  byId("priors").replaceChildren(
    html("figcaption", {}, "Prior against posterior"),
    html("p", { class: "aside" }, "95% intervals: the prior in grey, this window's over it."),
    html("div", { class: "scroll", tabindex: 0 }, html("table", {}, ...zoneTracks().map(priorRow))),
  );
  for (const [chart, cursor] of state.cursors) {
    cursor.setAttribute("d", `M${chart.x(windows.end[w])} 4V${chart.bottom}`);
  }
}

function runChart(parent, title, unit, series, width) {
  const times = [windows.start[0], windows.end.at(-1)];
  const chart = new Chart(parent, { title, unit, times, series, width, height: 170 });
  state.cursors.push([chart, chart.moment(times[1], "rule")]);
  const ends = curves.kept.map((w) => windows.end[w]);
  chart.node.addEventListener("click", (event) => go(nearest(ends, chart.timeAt(event))));
  return chart;
}

function drawTrack(parent, t, width) {
  const [mean, lower, upper, informed] = [0, 1, 2, 3].map((i) => tracks.values.row(t, i));
  const chart = runChart(parent, tracks.about[t].name, tracks.about[t].unit, [mean, lower, upper], width);
  const times = tracks.windows.map((w) => windows.end[w]);
  const gaps = tracks.windows.map((w, i) => windows.resumed.slice(tracks.windows[i - 1] + 1, w + 1).includes(true));
  chart.band(times, lower, upper, gaps);
  chart.line(times, mean, "dotted", gaps);
  chart.line(times, only(mean, (i) => informed[i] > 0.5), "", gaps);
  chart.marks(times, only(mean, (i) => !windows.converged[tracks.windows[i]]), "crosses");
}

function drawErrors(parent, q, width) {
  const series = [windows.errors.row(2 * q), windows.errors.row(2 * q + 1)];
  const title = `Error of ${data.quantities[q][1]} in all zones`;
  const chart = runChart(parent, title, "nRMSE, %", [...series, [0]], width);
  chart.line(windows.end, series[0], "", windows.resumed);
  chart.line(windows.end, series[1], "second dashed", windows.resumed);
  parent.append(html("p", { class: "aside" }, "Solid: the fit. Dashed: the forecast."));
}

function showZone() {
  const all = zoneTracks(), some = all.slice(0, MOST_TRACKS), index = data.zones.indexOf(state.zone);
  const scored = [...data.quantities.keys()].filter((q) => windows.errors.row(2 * q).some(isFinite));
  const cut = all.length > some.length ? ` (the first ${some.length} of ${all.length})` : "";
  byId("tracks-title").textContent = `Tracks of ${state.zone} over the run${cut}`;
  byId("zone").selectedIndex = index;
  byId("zone-back").disabled = index === 0;
  byId("zone-next").disabled = index === data.zones.length - 1;
  state.cursors = [];
  const items = [...some.map((t) => [drawTrack, t]), ...scored.map((q) => [drawErrors, q])];
  panels("tracks", items, (parent, [draw, which], width) => draw(parent, which, width));
  showWindow();
}

function go(step, zone = state.zone) {
  const moved = zone !== state.zone && data.zones.includes(zone);
  Object.assign(state, { step }, moved && { zone });
  (moved ? showZone : showWindow)();
}

function openWindow(w, zone) {
  go(nearest(curves.kept, w), zone);
  byId("explorer").scrollIntoView();
}

function readThreshold() {
  const input = byId("threshold");
  if (input.validity.valid) state.threshold = input.valueAsNumber;
  showOutlook(state.threshold);
}

function thinning() {
  const total = windows.end.length, parts = [];
  if (curves.kept.length < total) parts.push(`steps through ${curves.kept.length} of the ${total} windows`);
  if (curves.fewerPoints) parts.push("draws only some points of each curve");
  if (tracks.windows.length < total) parts.push(`draws tracks from ${tracks.windows.length} windows`);
  if (!parts.length) return "";
  const list = new Intl.ListFormat("en-GB").format(parts);
  return `To stay small, this section ${list}. The answers above use every window, ` +
    "and so do the CSV files and seqcal.plots.";
}

function start() {
  const on = (id, event, action) => byId(id)?.addEventListener(event, action);
  const zoneBy = (move) => go(state.step, data.zones[data.zones.indexOf(state.zone) + move]);
  const redraw = () => {
    if (!byId("detail").open) return; // nothing in it has a width
    if (presence) drawTimeline(openWindow);
    showZone();
  };
  if (presence) {
    const use = presence.people.map((values) => values.reduce((sum, value) => sum + (value || 0), 0));
    state.zone = presence.zones[use.indexOf(Math.max(...use))];
  }
  if (data.co2) {
    state.threshold = +byId("threshold").defaultValue;
    readThreshold();
  }
  byId("explorer").hidden = false;
  byId("thinned").textContent = thinning();
  byId("window").max = curves.kept.length - 1;
  byId("zone").append(...data.zones.map((zone) => html("option", {}, zone)));
  on("window", "input", (event) => go(event.target.valueAsNumber));
  on("window-back", "click", () => go(state.step - 1));
  on("window-next", "click", () => go(state.step + 1));
  on("zone", "change", (event) => go(state.step, data.zones[event.target.selectedIndex]));
  on("zone-back", "click", () => zoneBy(-1));
  on("zone-next", "click", () => zoneBy(1));
  on("shade", "change", () => drawTimeline(openWindow));
  on("threshold", "input", () => {
    readThreshold();
    if (byId("detail").open) showWindow();
  });
  for (const button of document.querySelectorAll("[data-position]")) {
    button.addEventListener("click", () => openWindow(+button.dataset.position));
  }
  on("detail", "toggle", redraw);
  onNewWidth(redraw);
  redraw();
}

start();
