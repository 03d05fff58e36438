// Charts of a session with many targets.

import { overTime, regimeColour } from "./charts.js";
import { Plot, extent } from "./plot.js";

const TRAIL_ROWS = 60;
const MOST_LABELLED = 80;
const ELLIPSE = 2.448; // deviations, which hold 95% of a normal in the plane

/** Around a mean, by the Cholesky factor of a covariance. */
function ring([x, y], [[xx, xy], [, yy]]) {
  const [a, b] = [Math.sqrt(xx), xy / (Math.sqrt(xx) || 1)];
  const c = Math.sqrt(Math.max(yy - b * b, 0));
  return Array.from({ length: 33 }, (_, k) => {
    const [u, v] = [Math.cos, Math.sin].map((wave) => ELLIPSE * wave((k * Math.PI) / 16));
    return [x + a * u, y + b * u + c * v];
  });
}

/** The latest detections of each scan that reads the drawn states themselves. */
function detectionsOf(feed, names, pointOf) {
  const { rules, direct } = feed.info.definition;
  return rules.scans.flatMap((columns) => {
    const own = names.map((name) => columns.find((column) => direct[column] === name));
    const row = own.every(Boolean) && feed.rows.findLast(({ values }) => values[own[0]]);
    return row ? row.values[own[0]].map((_, i) => pointOf(row.t, own.map((column) => row.values[column][i]))) : [];
  });
}

/** In the plane of two states; with only one, over time. */
export function drawTargets(canvas, feed) {
  const names = feed.pair ?? [feed.state];
  const places = names.map((name) => feed.info.definition.states.indexOf(name));
  const pointOf = (t, values) => [t, ...values].slice(-2);
  const chosen = (values) => places.map((place) => values[place]);
  const [recent, trails] = [feed.rows.slice(-TRAIL_ROWS), new Map()];
  for (const { t, tracks } of recent) {
    for (const { track, mean } of tracks) trails.set(track, [...(trails.get(track) ?? []), pointOf(t, chosen(mean))]);
  }
  const { t: now, tracks } = recent.at(-1);
  const truth = feed.truth.filter(({ t }) => t >= recent[0].t && t <= now).map(({ t, state }) => pointOf(t, chosen(state)));
  const detections = detectionsOf(feed, names, pointOf);
  const shown = [...trails.values(), detections, truth].flat();
  const plot = new Plot(canvas, ...[0, 1].map((axis) => extent(shown.map((point) => point[axis]), 0.08)));
  plot.marks(truth, "truth", 1.5, 1.5);
  plot.marks(detections, "alarm", 4, 4);
  for (const { track, mean, covariance } of tracks) {
    const [shade, trail] = [regimeColour(track), trails.get(track)];
    plot.line(trail, shade, 1.8);
    if (feed.pair) plot.line(ring(chosen(mean), chosen(covariance).map(chosen)), shade, 1.2);
    if (tracks.length <= MOST_LABELLED) plot.text(String(track), plot.x(trail.at(-1)[0]) + 10, plot.y(trail.at(-1)[1]) - 10, "left");
  }
}

export function drawCount(canvas, feed) {
  const [expected, listed] = [({ count }) => count, ({ tracks }) => tracks.length].map((of) => feed.rows.map((row) => [row.t, of(row)]));
  const plot = overTime(canvas, feed, [0, 1.1 * Math.max(1, ...[...expected, ...listed].map(([, count]) => count))]);
  plot.line(listed, "quiet");
  plot.line(expected, "estimate", 1.6);
  plot.marks(feed.rows.filter(({ flags }) => flags.length).map(({ t }) => [t, 0]), "alarm", 2, 12);
}
