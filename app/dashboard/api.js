// Talking to the server: the key, REST calls, and a socket that reconnects.

const dialog = document.querySelector("#key-dialog");
let asking = null;

export const sleep = (milliseconds) => new Promise((done) => setTimeout(done, milliseconds));

export function askForKey(problem = "") {
  asking ??= new Promise((done) => {
    document.querySelector("#key-problem").textContent = problem;
    dialog.oncancel = (event) => event.preventDefault();
    dialog.onclose = () => asking && dialog.showModal();
    dialog.querySelector("form").onsubmit = (event) => {
      event.preventDefault();
      const input = document.querySelector("#key");
      sessionStorage.setItem("key", input.value.trim().replace(/[^\w.~-]/g, "_"));
      input.value = "";
      asking = null;
      dialog.close();
      done();
    };
    dialog.showModal();
  });
  return asking;
}

function address(path, parameters) {
  const url = new URL(path, document.baseURI);
  for (const [name, values] of Object.entries(parameters)) {
    for (const value of [values].flat()) url.searchParams.append(name, value);
  }
  return url;
}

/** The parsed reply. A refusal throws an Error that has the server's `code`. */
export async function get(path, parameters = {}) {
  for (;;) {
    await asking;
    const key = sessionStorage.getItem("key");
    const headers = key ? { Authorization: `Bearer ${key}` } : {};
    const reply = await fetch(address(path, parameters), { headers, signal: AbortSignal.timeout(30000) });
    const content = await reply.json();
    if (reply.ok) return content;
    if (reply.status !== 401) throw Object.assign(new Error(content.message), { code: content.code });
    if (key === sessionStorage.getItem("key")) await askForKey(key ? "That key was not accepted." : "");
  }
}

/** Runs `work` every so often until `signal` aborts. It rests while the tab is hidden. */
export async function repeat(signal, milliseconds, work, onError = () => {}) {
  while (!signal.aborted) {
    try {
      if (!document.hidden) await work();
    } catch (error) {
      onError(error);
    }
    await sleep(milliseconds);
  }
}

/** Resolves when the socket closes. */
export function listen(signal, path, parameters, onMessage) {
  const url = address(path, parameters);
  url.protocol = url.protocol.replace("http", "ws");
  const key = sessionStorage.getItem("key");
  const socket = new WebSocket(url, key ? ["zakai.v1", `key.${key}`] : ["zakai.v1"]);
  const close = () => socket.close();
  signal.addEventListener("abort", close);
  socket.onmessage = (event) => onMessage(JSON.parse(event.data), socket);
  return new Promise((done) => {
    socket.onclose = () => {
      signal.removeEventListener("abort", close);
      done();
    };
  });
}
