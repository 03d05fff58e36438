// Elements are built from nodes and text only, so nothing from the server is ever read as markup.

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** A value with as many digits as its uncertainty warrants. */
export function rounded(value, uncertainty) {
  if (value === null || value === undefined) return "–";
  const last = Math.floor(Math.log10(Math.abs(uncertainty) || 1)) - 1;
  if (last >= -6 && Math.abs(value) < 1e13) return value.toFixed(Math.max(0, -last));
  const digits = Math.floor(Math.log10(Math.abs(value) || 1)) - last;
  return value.toExponential(Math.min(Math.max(digits, 0), 15));
}

export function ago(seconds) {
  const units = [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"]];
  const unit = units.find(([length]) => seconds >= length);
  return unit ? `${Math.floor(seconds / unit[0])} ${unit[1]} ago` : "just now";
}

export const flagTitle = (flag) => flag.charAt(0).toUpperCase() + flag.slice(1).replaceAll("_", " ");

export const sessionLink = (id) => `#/sessions/${encodeURIComponent(id)}`;

export function table(headings) {
  const body = element("tbody");
  const head = element("tr", {}, ...headings.map((text) => element("th", { scope: "col" }, text)));
  let shown = "";
  return {
    node: element("table", {}, element("thead", {}, head), body),
    show(rows) {
      if (shown === (shown = JSON.stringify(rows))) return;
      body.replaceChildren(...rows.map(([name, ...cells]) =>
        element("tr", {}, element("th", { scope: "row" }, name), ...cells.map((cell) => element("td", {}, cell)))));
    },
  };
}
