// The front page: a live look at the first few sessions.

import { get, repeat } from "./api.js";
import { drawDensity, drawHeatMap, drawJoint } from "./charts.js";
import { element, sessionLink } from "./dom.js";
import { Feed } from "./feed.js";
import { keepDrawn, panel } from "./panels.js";
import { drawCount, drawTargets } from "./target-charts.js";

const PREVIEWS = 5;

export function showOverview(signal, view, server) {
  const previews = element("div", { className: "stack" });
  view.replaceChildren(element("h1", {}, "Overview"), previews);
  let [shown, current] = [null, null];
  repeat(signal, 2000, async () => {
    const { sessions } = await get("v1/sessions", { limit: PREVIEWS });
    const key = sessions.map(({ id, version }) => id + version).join();
    if (key === shown) return;
    const infos = await Promise.all(sessions.map(({ id }) => get(`v1/sessions/${encodeURIComponent(id)}`)));
    current?.abort();
    [shown, current] = [key, new AbortController()];
    const own = AbortSignal.any([signal, current.signal]);
    const empty = element("p", {}, "There are no sessions yet. Stream rows in with the Python client, or run: zakai-send SESSION data.csv --model NAME");
    previews.replaceChildren(...(infos.length ? infos.map((info) => preview(own, info, server)) : [empty]));
  });
}

function preview(signal, info, server) {
  const { states } = info.definition;
  const [state, pair] = [states[0], states.length > 1 ? states.slice(0, 2) : null];
  const simulated = server.simulated.includes(info.id);
  const truth = simulated ? ["truth"] : [];
  const title = (what) => element("a", { href: sessionLink(info.id) }, `${info.id}: ${what} over time`);
  const panels = info.definition.has_targets ? [panel(title("number of targets"), drawCount, []), panel("Tracks", drawTargets, truth)] : [
    panel(title(`density of ${state}`), drawHeatMap, truth),
    pair ? panel(`${pair[1]} against ${pair[0]}`, drawJoint, ["text", ...truth]) : panel("Density now", drawDensity, ["band", ...truth]),
  ];
  keepDrawn(signal, new Feed(signal, info, { state, pair, simulated }), panels);
  return element("div", { className: "panels" }, ...panels.map(({ node }) => node));
}
