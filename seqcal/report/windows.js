// A run at its windows' ends: the occupancy timeline, and the last forecast against a threshold.

const { windows } = data;

const presence = data.presence && {
  zones: data.presence.zones,
  people: data.presence.zones.map((_, z) => data.presence.people.row(z)),
  occupied: data.presence.zones.map((_, z) => data.presence.occupied.row(z)),
};

// A window's cell reaches back to the previous window's end, but never into a gap, nor further
// than the usual step when it is the first.
const strides = windows.end.slice(1).map((end, w) => end - windows.end[w]).sort((a, b) => a - b);
const stride = strides[Math.floor((strides.length - 1) / 2)] ?? Infinity;
const cellStart = (w) =>
  w && !windows.resumed[w] ? windows.end[w - 1] : Math.max(windows.start[w], windows.end[w] - stride);

function hatching(pen) {
  const tile = html("canvas", { width: 6, height: 6 }).getContext("2d");
  tile.fillStyle = "#999";
  for (let i = 0; i < 6; i++) tile.fillRect(i, 5 - i, 1, 1);
  return pen.createPattern(tile.canvas, "repeat");
}

function drawTimeline(open) {
  const canvas = byId("timeline"), pen = canvas.getContext("2d"), { zones } = presence;
  const row = Math.max(1, Math.min(zones.length > 2 ? 22 : 40, Math.floor(450 / zones.length)));
  const width = Math.max(canvas.clientWidth, 200), bottom = row * zones.length, ratio = devicePixelRatio;
  [canvas.width, canvas.height] = [width * ratio, (bottom + 46) * ratio];
  pen.scale(ratio, ratio);
  pen.font = "11px system-ui, sans-serif";
  const names = zones.map((zone) => shortened(zone, width < 600 ? 10 : 26));
  const left = 8 + Math.ceil(Math.max(...names.map((name) => pen.measureText(name).width)));
  const [first, last] = [cellStart(0), windows.end.at(-1)];
  const x = (time) => left + ((time - first) / (last - first)) * (width - left - 16);
  const cells = windows.end.map((end, w) => {
    const from = Math.round(x(cellStart(w)));
    return [from, Math.max(1, Math.round(x(end)) - from)];
  });

  const kind = byId("shade").value, untold = hatching(pen);
  // The power keeps one person visible beside a full lecture hall.
  const colour = (share) => shade(kind === "people" ? Math.max(share, 0) ** 0.7 : share);
  const top = presence[kind].flat().reduce((most, value) => (value > most ? value : most), 1);
  byId("shade-top").textContent = kind === "people" ? figure(top, 2) : "100%";
  presence[kind].forEach((values, z) => values.forEach((value, w) => {
    pen.fillStyle = isNaN(value) ? untold : colour(value / top);
    pen.fillRect(cells[w][0], z * row, cells[w][1], row - (row > 5 ? 1 : 0));
  }));
  const ramp = Array.from({ length: 11 }, (_, i) => colour(i / 10));
  byId("ramp").style.background = `linear-gradient(to right, ${ramp})`;
  for (const [ink, marked] of [["#e69f00", windows.misfit], ["black", windows.converged.map((c) => !c)]]) {
    pen.fillStyle = ink;
    cells.forEach(([from, size], w) => marked[w] && pen.fillRect(from, bottom + 3, size, 5));
  }
  pen.fillStyle = "#5a6673";
  pen.textAlign = "right";
  const every = Math.ceil(12 / row);
  names.forEach((name, z) => z % every || pen.fillText(name, left - 6, Math.max(9, (z + 0.5) * row + 3)));
  pen.textAlign = "center";
  for (const [time, label] of timeTicks(first, last, width / 80)) {
    pen.fillRect(x(time), bottom + 9, 1, 4);
    pen.fillText(label, x(time), bottom + 25);
  }
  pen.fillText(clock.label, (left + width) / 2, bottom + 41);

  const pointed = ({ offsetX, offsetY }) => [
    Math.min(zones.length - 1, Math.max(0, Math.floor(offsetY / row))),
    cells.findLastIndex(([from, size]) => from <= offsetX && offsetX <= from + size),
  ];
  canvas.onmousemove = (event) => {
    const [z, w] = pointed(event), people = presence.people[z][w];
    const found = isNaN(people) ? "the readings do not tell"
      : `${people.toFixed(1)} people, probability of anyone ${percent(presence.occupied[z][w])}`;
    byId("pointed").textContent = w < 0 ? "No window here." : `${zones[z]} at ${timeText(windows.end[w])}: ${found}.`;
  };
  canvas.onclick = (event) => {
    const [z, w] = pointed(event);
    if (w >= 0) open(w, zones[z]);
  };
}

/** Return [urgency, sentence] for one zone's forecast, or null. `Prospect.lines` does the same. */
function crossing(zone, times, mean, upper, threshold) {
  const when = (values, test) => {
    const i = values.findIndex(test);
    return i < 0 ? "" : timeText(times[i]);
  };
  const level = `${threshold} ppm`, above = (value) => value > threshold;
  const expected = when(mean, above), possible = when(upper, above);
  if (!mean.every(isFinite)) return [0, `${zone} has no usable forecast.`];
  if (above(mean[0])) {
    const back = when(mean, (value) => !above(value));
    const then = back ? `to fall below it at ${back}` : `to stay above it until ${timeText(times.at(-1))}`;
    return [0, `${zone} is above ${level} (${mean[0].toFixed(0)} ppm), and is forecast ${then}.`];
  }
  const early = possible === expected ? "" : `, possibly from ${possible}`;
  if (expected) return [1, `${zone} is forecast to pass ${level} at ${expected}${early}.`];
  if (!possible) return null;
  return [2, `Until ${timeText(times.at(-1))}, ${zone} is forecast below ${level}, but could pass it from ${possible}.`];
}

function showOutlook(threshold) {
  const { zones, times, mean, upper } = data.co2, level = `${threshold} ppm`;
  const found = zones.map((zone, z) => crossing(zone, times, mean.row(z), upper.row(z), threshold));
  const lines = found.filter(Boolean).sort((a, b) => a[0] - b[0]).map(([, text]) => text);
  const rest = zones.length - lines.length;
  if (rest) {
    const who = lines.length ? counted(rest, "other room") : zones.length > 1 ? "Every room" : zones[0];
    const verb = lines.length && rest > 1 ? "are" : "is";
    lines.push(`${who} ${verb} forecast to stay below ${level} until ${timeText(times.at(-1))}.`);
  }
  byId("outlook").replaceChildren(...lines.map((line) => html("li", {}, line)));
}
