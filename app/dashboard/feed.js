// One session's recent past and present, kept up to date and bounded in size.

import { get, listen, repeat, sleep } from "./api.js";

const MOST_ROWS = 1000;
const MOST_FRAMES = 400;
const FAN_STEPS = 5;

/** A density over one state, with its 95% interval in its own standard deviations. */
function frameOf({ t, axes: [x], values }) {
  const total = values.reduce((sum, value) => sum + value, 0);
  const mean = values.reduce((sum, value, i) => sum + value * x[i], 0) / total;
  const sd = Math.sqrt(values.reduce((sum, value, i) => sum + value * (x[i] - mean) ** 2, 0) / total);
  const quantile = (level) => {
    let [i, below] = [0, 0];
    while (i < values.length - 1 && below + values[i] < level * total) below += values[i++];
    return x[i] + ((level * total - below) / (values[i] || 1) - 0.5) * (x[1] - x[0]);
  };
  const [low, high] = [quantile(0.025), quantile(0.975)];
  const reach = [(low - mean) / sd, (high - mean) / sd];
  return { t, first: x[0], last: x.at(-1), values: Float32Array.from(values, (v) => v / total), low, high, reach };
}

export class Feed {
  rows = [];
  frames = [];
  truth = [];
  fan = [];
  joint = null;
  latest = null;
  problem = "";
  changed = true;
  rewinds = 0;

  /** `state` is shown over time; `pair`, if given, as a joint density. */
  constructor(signal, info, { state, pair, simulated, forecast }) {
    Object.assign(this, { signal, info, state, pair, simulated });
    this.path = `v1/sessions/${encodeURIComponent(info.id)}`;
    this.index = info.definition.states.indexOf(state);
    this.follow();
    repeat(signal, 200, () => this.catchUp());
    repeat(signal, 2000, async () => this.set({ info: await get(this.path) }));
    if (forecast) repeat(signal, 500, () => this.lookAhead());
  }

  set(fields) {
    Object.assign(this, fields, { changed: true });
  }

  async follow() {
    const hasTargets = this.info.definition.has_targets; // whose charts need no densities
    const options = { states: this.state, max_rate: 15, density_interval: hasTargets ? 0 : 0.15 };
    for (let delay = 250; !this.signal.aborted; delay = Math.min(2 * delay, 4000)) {
      try {
        const info = await get(this.path);
        if (info.version !== this.info.version) return this.set({ replaced: true });
        const { densities } = hasTargets ? { densities: [] } : await get(`${this.path}/densities`, { state: this.state, limit: 150 });
        if (this.signal.aborted) return;
        this.set({ info, rows: [], fan: [], truth: [], frames: densities.map(frameOf), problem: "" });
        await listen(this.signal, `${this.path}/watch`, options, (message, socket) => {
          if (message.type !== "error") delay = 250;
          this.receive(message, socket);
        });
        this.set({ problem: this.problem || "The connection was lost. Reconnecting…" });
      } catch (error) {
        this.set({ problem: error.code ? error.message : "The server does not answer. Reconnecting…" });
      }
      await sleep(delay);
    }
  }

  receive(message, socket) {
    if (message.type === "estimate") this.set({ latest: message });
    else if (message.type === "error") this.set({ problem: message.message });
    else if (message.type === "rewound") this.rewind(message);
    else if (message.states.length === 2) this.set({ joint: message });
    else {
      const start = this.rows[0]?.t ?? -Infinity;
      const kept = this.frames.filter((frame, i) => frame.t < message.t && (this.frames[i + 1]?.t ?? Infinity) >= start);
      const thinned = kept.length < MOST_FRAMES ? kept : kept.filter((_, i) => i % 2);
      this.set({ frames: [...thinned, frameOf(message)] });
      if (this.pair) socket.send(JSON.stringify({ type: "density", states: this.pair }));
    }
  }

  rewind({ row, t }) {
    this.rewinds++;
    const frames = this.frames.filter((frame) => row && frame.t <= t);
    this.set({ rows: [], fan: [], fanRow: null, truth: [], joint: null, latest: null, frames });
  }

  /** The socket gives only the latest estimate; every row and its readings come from history. */
  async catchUp() {
    const held = this.rows.at(-1)?.row ?? 0;
    if (!this.latest || this.latest.row <= held) return;
    const after = this.info.lateness ? 0 : held; // a late row rewrites the past
    const { rewinds } = this;
    const { estimates } = await get(`${this.path}/estimates`, { after, limit: MOST_ROWS, latest: true });
    const joins = estimates[0]?.row === (this.rows.at(-1)?.row ?? 0) + 1;
    const rows = [...(joins ? this.rows : []), ...estimates].slice(-MOST_ROWS);
    let truth = this.truth;
    if (this.simulated && rows.length) {
      const more = await get(`v1/demo/${encodeURIComponent(this.info.id)}/truth`, { after: truth.at(-1)?.t ?? rows[0].t });
      truth = [...truth, ...more.t.map((t, i) => ({ t, state: more.states[i] }))].filter((point) => point.t >= rows[0].t);
    }
    if (rewinds === this.rewinds) this.set({ rows, truth });
  }

  async lookAhead() {
    if (this.rows.length < 2 || this.fanRow === this.rows.at(-1).row) return;
    this.fanRow = this.rows.at(-1).row;
    const reach = Math.max((this.rows.at(-1).t - this.rows[0].t) / 10, this.info.definition.step);
    const { grid } = this.info.definition.rules;
    const onGrid = (time) => (grid ? grid * Math.ceil(time / grid) : time);
    const horizon = Array.from({ length: FAN_STEPS + 1 }, (_, i) => onGrid(reach * (i / FAN_STEPS) ** 1.5));
    const ask = [0.95, 0.5].map((level) => `interval(${this.state}, ${level})`);
    const { forecasts } = await get(`${this.path}/forecast`, { horizon, ask, density: false, events: false });
    // A forecast with doubts of its own is not drawn.
    const trusted = forecasts.filter(({ flags }) => flags.every((flag) => forecasts[0].flags.includes(flag)));
    this.set({ fan: trusted.map(({ t, mean, answers }) => ({ t, mean: mean[this.index], intervals: ask.map((q) => answers[q]) })) });
  }
}
