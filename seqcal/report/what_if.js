// A gathering in a room, from the same draws and in the same words as gathering.py and sentences.py.

const average = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;

function quantile(values, share) {
  const sorted = [...values].sort((a, b) => a - b), place = share * (sorted.length - 1);
  const below = sorted[Math.floor(place)];
  return below + (place % 1) * (sorted[Math.ceil(place)] - below);
}

/** Return [middle, lower, upper]. The middle is the mean, unless a median is asked for. */
function range(draws, byMedian = false) {
  const [lower, upper] = [quantile(draws, 0.025), quantile(draws, 0.975)];
  const middle = byMedian ? quantile(draws, 0.5) : average(draws);
  return [Math.min(Math.max(middle, lower), upper), lower, upper];
}

const bracketed = (lower, upper) => (lower === upper ? "" : ` (${lower} to ${upper})`);

function ranged(found, unit, digits = 2) {
  const [middle, lower, upper] = found.map((value) => figure(+value.toFixed(3), digits));
  if (lower === upper && digits < 3 && found[2] - found[1] > 1e-3) return ranged(found, unit, digits + 1);
  return `${middle} ${middle === "1" ? unit.replace("changes", "change") : unit}${bracketed(lower, upper)}`;
}

function wholeOf(found, one, many = one, round = Math.round) {
  const [middle, lower, upper] = found.map((value) => round(value));
  return `${middle} ${middle === 1 ? one : many}${bracketed(lower, upper)}`;
}

function timed(found) {
  const [middle, lower, upper] = found.map(Math.round);
  return upper >= data.airing.never ? `${middle} min (${lower} or more)` : wholeOf(found, "min");
}

function minutesToLimit(start, limit, steady, rate) {
  const { never } = data.airing;
  if (steady <= limit) return never;
  return Math.min(Math.max((60 * Math.log((steady - start) / (steady - limit))) / rate, 0), never);
}

function airingText(draws, source, limit, rate) {
  const rules = data.airing, highest = draws.regimes.at(-1);
  const airs = (other) => average(other) >= rules.times * average(rate);
  const shown = highest !== undefined && airs(highest), opened = shown ? highest : draws.wideOpen;
  if (!airs(opened)) return [];
  const emptied = quantile(source.map((s, k) => s / opened[k] / limit[k]), 0.5) > rules.crowded;
  const every = source.map((s, k) => {
    const lowest = emptied ? 0 : Math.min(s / opened[k], limit[k]);
    return minutesToLimit(lowest + rules.cleared * (limit[k] - lowest), limit[k], s / rate[k], rate[k]);
  });
  const lasting = opened.map((air) => Math.min((-60 * Math.log(rules.cleared)) / air, rules.never));
  const text = `Or air the room for ${timed(range(lasting))} after every ${timed(range(every, true))}`;
  const assumed = ` This takes open windows to give about ${rules.wideOpen} air changes an hour.`;
  return [`${text}${emptied ? ", with everyone out." : "."}${shown ? "" : assumed}`];
}

function limitText(toLimit, limit) {
  const { never } = data.airing, [middle, lower] = toLimit;
  if (lower >= never) return `It stays under ${limit} all day.`;
  if (middle >= never) return `It probably stays under ${limit}, but could pass it after ${Math.round(lower)} min.`;
  return `It would pass ${limit} after ${timed(toLimit)}.`;
}

function roomDraws(room) {
  const rows = Array.from({ length: room.draws.count }, (_, i) => room.draws.row(i));
  const [outdoor, exhaled, each, fixed, wideOpen, ...regimes] = rows;
  return { outdoor, exhaled, each, fixed, wideOpen, regimes, volume: room.volume, limits: room.limits };
}

/** Describe a gathering, under draws of the air changes an hour. */
function gatheringLines(draws, people, air, minutes) {
  const rate = air.map((value) => Math.max(value, data.airing.leastAir));
  const source = draws.exhaled.map((value) => people * value);
  const needed = draws.each.map((value, k) => Math.max(people * value + draws.fixed[k], data.airing.leastAir));
  const limit = source.map((s, k) => s / needed[k]);
  const peak = source.map((s, k) => draws.outdoor[k] - (s / rate[k]) * Math.expm1((-rate[k] * minutes) / 60));
  const toLimit = range(source.map((s, k) => minutesToLimit(0, limit[k], s / rate[k], rate[k])), true);
  const crowd = `${people} ${people === 1 ? "person" : "people"}`;
  const usual = ranged(Array(3).fill(range(air, true)[0]), "air changes an hour");
  const lines = [`With ${crowd} for ${minutes} min at ${usual}, the CO2 reaches ${ranged(range(peak), "ppm", 3)}.`];
  if (draws.limits.length) lines.push(limitText(toLimit, draws.limits[0][2]));
  if (draws.each.every(Boolean)) {
    const most = range(rate.map((r, k) => Math.max(r - draws.fixed[k], 0) / draws.each[k]), true);
    lines.push(`This air is enough for ${wholeOf(most, "person", "people", Math.floor)}, however long they stay.`);
  }
  const flow = ranged(range(needed.map((value) => (value * draws.volume) / 3.6)), "L/s");
  lines.push(`For ${crowd}, the target needs ${flow} of outdoor air, or ${ranged(range(needed), "air changes an hour")}.`);
  return toLimit[0] < data.airing.never ? [...lines, ...airingText(draws, source, limit, rate)] : lines;
}

function startWhatIf(section, room) {
  const form = section.querySelector("form"), draws = roomDraws(room);
  const { people, minutes, regime, air } = form.elements;
  const show = () => {
    const logged = draws.regimes[regime.selectedIndex];
    air.disabled = air.parentNode.hidden = logged !== undefined;
    const rates = logged ?? draws.each.map(() => air.valueAsNumber);
    const wrong = form.querySelector(":invalid");
    const lines = wrong
      ? [`${wrong.parentNode.textContent.trim()}: ${wrong.validationMessage}`]
      : gatheringLines(draws, people.valueAsNumber, rates, minutes.valueAsNumber);
    section.querySelector(".gathering").replaceChildren(...lines.map((line) => html("li", {}, line)));
  };
  form.addEventListener("input", show);
  form.addEventListener("submit", (event) => event.preventDefault());
  show();
}
