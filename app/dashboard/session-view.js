// The page of one session.

import { get, sleep } from "./api.js";
import { drawDensity, drawEstimate, drawHeatMap, drawJoint, drawReadings, drawRegimes, drawScan, regimeColour } from "./charts.js";
import { dateText, dateUnit } from "./dates.js";
import { element, flagTitle, rounded, setText, table } from "./dom.js";
import { Feed } from "./feed.js";
import { keepDrawn, panel } from "./panels.js";
import { drawCount, drawTargets } from "./target-charts.js";

const MOST_LISTED = 20; // tracks in the table
const STATISTICS = {
  innovation: ["innovations", "0, 1"], count_ratio: ["seen / expected", "1"], rescaled_time: ["rescaled times", "1, 1"],
  detection_ratio: ["detected / expected", "1"], miss_ratio: ["missed / expected", "1"], clutter_ratio: ["false alarms / expected", "1"],
};

async function load(signal, id, view) {
  while (!signal.aborted) {
    try {
      return await get(`v1/sessions/${encodeURIComponent(id)}`);
    } catch (error) {
      const problem = error.code ? error.message : "The server does not answer.";
      if (!signal.aborted) view.replaceChildren(element("h1", {}, id), element("p", { role: "alert" }, problem));
      await sleep(1500);
    }
  }
}

export async function showSession(signal, view, id, server) {
  const info = await load(signal, id, view);
  if (signal.aborted) return;
  const { states, description } = info.definition;
  const chooser = (label, chosen) => {
    const select = element("select", { onchange: () => start() }, ...states.map((name) => element("option", {}, name)));
    select.selectedIndex = chosen;
    return { select, node: element("label", { hidden: states.length < 2 }, `${label} `, select) };
  };
  const [first, second] = [chooser("State", 0), chooser("Against", states.length > 1 ? 1 : 0)];
  const pause = element("button", { ariaPressed: "false" }, "Pause");
  pause.onclick = () => {
    pause.ariaPressed = String(pause.ariaPressed !== "true");
    pause.textContent = pause.ariaPressed === "true" ? "Resume" : "Pause";
  };
  const [summary, body] = [element("span", { className: "quiet", id: "summary" }), element("div", { className: "stack" })];
  view.replaceChildren(
    element("div", {}, element("h1", {}, id), element("p", { className: "quiet", id: "description" }, `${info.model}: ${description}`)),
    element("div", { className: "controls" }, first.node, second.node, pause, summary),
    body,
  );

  let current = null;
  function start() {
    current?.abort();
    current = new AbortController();
    if (states.length > 1 && first.select.value === second.select.value) {
      second.select.selectedIndex = (first.select.selectedIndex + 1) % states.length;
    }
    if (pause.ariaPressed === "true") pause.click();
    const [state, own] = [first.select.value, AbortSignal.any([signal, current.signal])];
    const pair = states.length > 1 ? [state, second.select.value] : null;
    const feed = new Feed(own, info, { state, pair, simulated: server.simulated.includes(id), forecast: !info.definition.has_targets });
    const { panels, update } = layOut(body, feed, server);
    keepDrawn(own, feed, panels, {
      isPaused: () => pause.ariaPressed === "true",
      onChange() {
        if (feed.replaced) {
          current.abort();
          showSession(signal, view, id, server);
        }
        const { latest } = feed;
        const unit = latest && dateUnit(info.definition, latest.t);
        const when = latest && (unit ? `${dateText(latest.t * unit)} UTC` : `t = ${rounded(latest.t, 10 * info.definition.step)}`);
        const now = latest && `row ${latest.row}, ${when}, log-likelihood ${latest.log_likelihood.toFixed(1)}`;
        setText(summary, `${now ?? "No rows yet"} · method: ${feed.info.method}`);
        update();
      },
    });
  }
  start();
}

/** The panels of the wide column, and of the narrow one. */
function panelsOfTargets({ state, pair, simulated }) {
  const keys = [{ label: "latest detections", colour: "var(--alarm)" }, ...(simulated ? ["truth"] : [])];
  const counts = [{ label: "expected targets", colour: "var(--estimate)" }, { label: "listed tracks", colour: "var(--quiet)" }, "alarm"];
  const tracks = panel(`Tracks: ${pair ? `${pair[1]} against ${pair[0]}` : `${state} over time`}`, drawTargets, keys, {
    note: "Each track has its label, its recent trail, and a ring that holds 95% of a normal with its covariance.",
  });
  tracks.node.querySelector("canvas").style.height = "min(70vh, 640px)";
  return [[tracks, panel("Number of targets", drawCount, counts)], []];
}

function panelsOfOne(feed) {
  const { state, pair } = feed;
  const truth = feed.simulated ? ["truth"] : [];
  const overTime = [
    panel(`${state} over time`, drawEstimate, ["estimate", "band", "forecast", ...truth, "alarm"], { tall: true }),
    panel(`Density of ${state} over time`, drawHeatMap, truth, {
      note: "Each column is scaled to its peak. Where no density was kept this is blank, and the band above is the normal one.",
    }),
    panel("Readings and events", drawReadings, []),
  ];
  const now = [panel(`Density of ${state} now`, drawDensity, ["band", ...truth])];
  if (pair) now.unshift(panel(`${pair[1]} against ${pair[0]}`, drawJoint, ["text", ...truth], { tall: true }));
  const { regimes } = feed.info.definition;
  if (regimes.length) {
    overTime.splice(1, 0, panel("Probability of each regime", drawRegimes, regimes.map((label, i) => ({ label, colour: regimeColour(i) }))));
  }
  return [overTime, now];
}

function layOut(body, feed, server) {
  const { rules, has_targets: hasTargets, states } = feed.info.definition;
  const [overTime, now] = (hasTargets ? panelsOfTargets : panelsOfOne)(feed);
  for (const columns of rules.scans) {
    const keys = [{ label: "latest scan", colour: "var(--alarm)" }, { label: "earlier scans", colour: "var(--quiet)" }];
    const title = `Detections: ${columns.length > 1 ? `${columns[1]} against ${columns[0]}` : `${columns[0]} over time`}`;
    now.splice(1, 0, panel(title, (canvas) => drawScan(canvas, feed, columns), keys, { tall: true }));
  }
  const shown = feed.pair ?? [feed.state];
  const headings = hasTargets ? ["Track", "Existence", ...shown] : ["State", "Mean", "Deviation"];
  const [numbers, fit] = [table(headings), table(["Channel", "Mean, variance", "Ideal"])];
  const problem = element("section", { className: "flags", role: "alert", hidden: true });
  const flags = element("section", { className: "flags", id: "flags", role: "status", hidden: true });
  const column = (...nodes) => element("div", { className: "stack" }, ...nodes);
  const titled = (title, node) => element("section", {}, element("h2", {}, title), node);
  body.replaceChildren(problem, flags, element("div", { className: "panels" },
    column(...overTime.map(({ node }) => node)),
    column(...now.map(({ node }) => node), titled("Estimate", numbers.node), titled("Does the model fit?", fit.node))));

  let shownFlags = "";
  function update() {
    const { latest, info } = feed;
    problem.hidden = !feed.problem;
    setText(problem, feed.problem);
    const raised = latest?.flags ?? [];
    flags.hidden = !raised.length;
    if (shownFlags !== (shownFlags = raised.join())) {
      flags.replaceChildren(...raised.map((flag) => element("p", {}, element("strong", {}, `${flagTitle(flag)}. `), server.flags[flag] ?? "")));
    }
    const ofTrack = ({ track, existence, mean, variance }) => [String(track), existence.toFixed(2),
      ...shown.map((name) => states.indexOf(name)).map((i) => rounded(mean[i], Math.sqrt(variance[i])))];
    if (hasTargets) numbers.show((latest?.tracks ?? []).slice(0, MOST_LISTED).map(ofTrack));
    else numbers.show(latest ? info.definition.states.map((name, i) => {
      const sd = Math.sqrt(latest.variance[i]);
      return [name, rounded(latest.mean[i], sd), rounded(sd, sd)];
    }) : []);
    fit.show(info.fit.map(({ channel, statistic, mean, variance, misfit }) => {
      const [name, ideal] = STATISTICS[statistic];
      const figures = [mean, variance].filter((value) => value !== null).map((value) => rounded(value, 0.1));
      return [`${channel.length > 24 ? "all events" : channel} (${name})`, figures.join(", ") + (misfit ? " misfit" : ""), ideal];
    }));
  }
  return { panels: [...overTime, ...now], update };
}
