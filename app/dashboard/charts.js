// Each chart draws one view of a Feed on a canvas.

import { dateUnit } from "./dates.js";
import { Plot, extent } from "./plot.js";

const TRACK_ROWS = 60;
const MOST_LANES = 40;
const NORMAL_REACH = [-1.96, 1.96];

/** Linear interpolation in values at even steps, zero outside them. */
function between(values, place, offset = 0, count = values.length) {
  const i = Math.floor(place);
  if (!(i >= 0 && i < count - 1)) return 0;
  return values[offset + i] + (place - i) * (values[offset + i + 1] - values[offset + i]);
}

/** Gives the frames on each side of rising times, if they are close enough to speak for them. */
function frameFinder({ frames, rows }) {
  const near = Math.max((rows.at(-1).t - rows[0].t) * Math.max(0.06, 2 / rows.length), 1e-300);
  let next = 0;
  return (t) => {
    while (next < frames.length && frames[next].t < t) next++;
    return [frames[next - 1], frames[next]].filter((frame) => frame && Math.abs(frame.t - t) <= near);
  };
}

const isNormal = ({ reach }) => reach.every((z, side) => Math.abs(z - NORMAL_REACH[side]) < 0.1);

/** Quantiles come from the densities. A normal shape follows each row's own mean and deviation. */
function bandOf(feed) {
  const find = frameFinder(feed);
  return feed.rows.map(({ t, mean, variance }) => {
    const frames = find(t);
    const [before, after = before] = frames;
    if (frames.every(isNormal)) {
      return [t, ...(before?.reach ?? NORMAL_REACH).map((z) => mean[feed.index] + z * Math.sqrt(variance[feed.index]))];
    }
    const share = after.t > before.t ? (t - before.t) / (after.t - before.t) : 0;
    return [t, ...["low", "high"].map((end) => before[end] + share * (after[end] - before[end]))];
  });
}

const truthOf = (feed) => feed.truth.filter(({ t }) => t <= feed.rows.at(-1).t).map(({ t, state }) => [t, state[feed.index]]);

function timeRange({ rows, fan }) {
  const [start, end] = extent([rows[0].t, rows.at(-1).t]);
  return [start, fan.length ? Math.max(end + (end - start) / 10, fan.at(-1).t) : end];
}

export const overTime = (canvas, feed, yRange, options) =>
  new Plot(canvas, timeRange(feed), yRange, { ...options, dateUnit: dateUnit(feed.info.definition, feed.rows.at(-1).t) });

export function drawEstimate(canvas, feed) {
  const [band, truth, { rows, fan, index }] = [bandOf(feed), truthOf(feed), feed];
  const heights = [...band.flatMap(([, ...ends]) => ends), ...fan.flatMap((point) => point.intervals[0]), ...truth.map(([, x]) => x)];
  const plot = overTime(canvas, feed, extent(heights, 0.06));
  plot.band(band, "estimate", 0.22);
  const ahead = fan.filter((_, i) => (fan[i + 1]?.t ?? Infinity) > rows.at(-1).t);
  for (const level of [0, 1]) plot.band(ahead.map(({ t, intervals }) => [t, ...intervals[level]]), "forecast", 0.22);
  plot.line(ahead.map(({ t, mean }) => [t, mean]), "forecast", 1.5);
  plot.line(truth, "truth");
  plot.line(rows.map(({ t, mean }) => [t, mean[index]]), "estimate", 1.6);
  plot.marks([[rows.at(-1).t, rows.at(-1).mean[index]]], "estimate", 5, 5);
  plot.marks(rows.filter(({ flags }) => flags.length).map(({ t }) => [t, plot.yRange[0]]), "alarm", 2, 12);
}

export function drawHeatMap(canvas, feed) {
  const [band, truth, find] = [bandOf(feed), truthOf(feed), frameFinder(feed)];
  const plot = overTime(canvas, feed, extent([...band.flatMap(([, ...ends]) => ends), ...truth.map(([, x]) => x)], 0.12));
  let row = 0;
  plot.shade((t) => {
    while (row < band.length - 1 && band[row][0] < t) row++;
    const [frame] = find(t).sort((a, b) => Math.abs(a.t - t) - Math.abs(b.t - t));
    if (!frame || t > feed.frames.at(-1).t) return null;
    const [peak, cells] = [Math.max(...frame.values), frame.values.length - 1];
    const [, low, high] = isNormal(frame) && find(t).every(isNormal) ? band[row] : [t, frame.low, frame.high];
    const inFrame = (x) => frame.low + ((x - low) / (high - low)) * (frame.high - frame.low);
    return (x) => between(frame.values, ((inFrame(x) - frame.first) / (frame.last - frame.first)) * cells) / peak;
  }, "estimate");
  plot.line(truth, "truth");
}

export function drawDensity(canvas, feed) {
  const frame = feed.frames.at(-1);
  if (!frame) return;
  const { first, last, values, low, high } = frame;
  const points = Array.from(values, (value, i) => [first + (i * (last - first)) / (values.length - 1), value]);
  const plot = new Plot(canvas, extent([low, high], 0.45), [0, 1.08 * Math.max(...values)], { yTicks: null });
  plot.band(points.filter(([x]) => x >= low && x <= high).map(([x, y]) => [x, 0, y]), "estimate", 0.22);
  plot.line(points, "estimate", 1.8);
  const truth = feed.truth.findLast(({ t }) => t <= frame.t)?.state[feed.index];
  if (truth !== undefined) plot.line([[truth, 0], [truth, plot.yRange[1]]], "truth", 1.5);
}

export function drawReadings(canvas, feed) {
  // A mark is drawn as a sample, below its event.
  const lanesOf = ({ columns, kind }) => columns.map((name, i) => ({ name, kind: kind === "event" && i ? "sample" : kind }));
  const channels = feed.info.definition.channels.flatMap(lanesOf).slice(0, MOST_LANES);
  const sizes = channels.map(({ kind }) => (kind === "event" || kind === "count" ? 15 : kind === "scan" ? 110 : 52));
  const total = sizes.reduce((sum, size) => sum + size, 0);
  canvas.style.height = `${total + 32}px`;
  let above = 0;
  const middles = sizes.map((size) => total - (above += size) + size / 2);
  const plot = overTime(canvas, feed, [0, total || 1], { yTicks: channels.map(({ name }, i) => [middles[i], name]) });
  channels.forEach(({ name, kind }, i) => {
    const readings = feed.rows.flatMap(({ t, values }) => [values[name] ?? []].flat().map((value) => [t, value]));
    if (kind === "event" || kind === "count") {
      plot.marks(readings.filter(([, count]) => count > 0).map(([t]) => [t, middles[i]]), "text", 1.2, 11);
    } else {
      const [low, high] = extent(readings.map(([, value]) => value), 0.1);
      plot.marks(readings.map(([t, value]) => [t, middles[i] + sizes[i] * ((value - low) / (high - low) - 0.5)]), "quiet", 1.8, 1.8);
    }
  });
}

export const regimeColour = (i) => `hsl(${(210 + 137.5 * i) % 360} 60% ${i % 2 ? 62 : 48}%)`;

export function drawRegimes(canvas, feed) {
  const plot = overTime(canvas, feed, [0, 1]);
  const below = feed.rows.map(() => 0);
  feed.info.definition.regimes.forEach((name, i) => {
    plot.band(feed.rows.map(({ t, regimes }, row) => [t, below[row], (below[row] += regimes[name])]), regimeColour(i), 0.9);
  });
}

/** The latest scan's detections, over those of the scans before it, in its first two columns. */
export function drawScan(canvas, feed, [first, second]) {
  const scans = feed.rows.filter(({ values }) => values[first]).slice(-TRACK_ROWS / 3);
  const points = scans.map(({ t, values }) => values[first].map((x, i) => (second ? [x, values[second][i]] : [t, x])));
  const plot = new Plot(canvas, ...[0, 1].map((axis) => extent(points.flat().map((point) => point[axis]), 0.05)));
  plot.marks(points.slice(0, -1).flat(), "quiet", 2, 2);
  plot.marks(points.at(-1) ?? [], "alarm", 6, 6);
}

export function drawJoint(canvas, feed) {
  const [i, j] = feed.pair.map((name) => feed.info.definition.states.indexOf(name));
  const recent = feed.rows.slice(-TRACK_ROWS);
  const track = recent.map(({ mean }) => [mean[i], mean[j]]);
  const truth = feed.truth.filter(({ t }) => t >= recent[0].t && t <= recent.at(-1).t).map(({ state }) => [state[i], state[j]]);
  const ranges = [i, j].map((state, axis) => {
    const reach = [-3.5, 3.5].map((z) => recent.at(-1).mean[state] + z * Math.sqrt(recent.at(-1).variance[state]));
    const ends = feed.joint ? extent(feed.joint.axes[axis], -0.2) : [];
    return extent([...track, ...truth].map((point) => point[axis]).concat(reach, ends), 0.05);
  });
  const plot = new Plot(canvas, ...ranges);
  if (feed.joint) {
    const { axes: [xs, ys], values } = feed.joint;
    const peak = values.reduce((most, value) => Math.max(most, value));
    const place = (axis, value) => ((value - axis[0]) / (axis.at(-1) - axis[0])) * (axis.length - 1);
    plot.shade((x) => {
      const across = place(xs, x);
      if (!(across >= 0 && across < xs.length - 1)) return null;
      const along = (row, y) => between(values, place(ys, y), (Math.floor(across) + row) * ys.length, ys.length);
      return (y) => Math.sqrt((along(0, y) + (across % 1) * (along(1, y) - along(0, y))) / peak);
    }, "estimate");
  }
  plot.line(truth, "truth", 1.2);
  plot.line(track, "text", 1.4);
}
