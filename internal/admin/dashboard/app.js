// Polls /stats, holds what the reader has chosen, and wires up the controls.

import { drawHistory, drawLoad, drawVariance } from "./charts.js";
import { byId, clock, html, printable, setText } from "./dom.js";
import { showExplanation, showPool, showWindow } from "./panels.js";
import { showStatus, worstPool } from "./status.js";
import { troubles } from "./windows.js";

const pollMilliseconds = 1000;
const timeoutMilliseconds = 15000;

const view = {
  wanted: new URLSearchParams(location.hash.slice(1)).get("pool"),
  pools: null, // the newest report on each, without history
  name: null, // of the pool on show
  pool: null, // the newest report on it
  time: null, // of that report, by the server's clock
  chosen: null, // a closed window, or null to follow the open one
  paused: false,
};

// The token is sent by script and never as a cookie, which the browser would
// attach for other pages, and share with other ports of this host.
async function request(path, options = {}) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(path, { ...options, headers, signal: AbortSignal.timeout(timeoutMilliseconds) });
  if (response.ok) return response.json();
  const body = await response.json().catch(() => ({}));
  throw Object.assign(new Error(body.error ?? `status ${response.status}`), { status: response.status });
}

// load fetches the history, which is most of a report, only when it has grown.
async function load() {
  let stats = await request("stats?history=0");
  const { pools } = stats;
  // Until the reader chooses a pool or a window, the page follows the worst pool.
  const name = [view.wanted, view.chosen && view.name].find(name => name && Object.hasOwn(pools, name)) ?? worstPool(pools, view.name);
  if (name === view.name && view.pool.current.start === stats.pools[name].current.start) {
    stats.pools[name].history = view.pool.history;
  } else {
    stats = await request(`stats?${new URLSearchParams({ pool: name })}`);
  }
  return { pools, name, pool: stats.pools[name], time: stats.time };
}

let timer, latest = 0;

// refresh updates the page now, in place of any update that is under way.
async function refresh() {
  clearTimeout(timer);
  const turn = ++latest;
  const result = await load().catch(error => ({ error }));
  if (turn !== latest) return;
  if (result.error?.status === 401) return askForToken();
  timer = setTimeout(poll, pollMilliseconds);

  byId("problem").hidden = !result.error;
  byId("report").classList.toggle("stale", Boolean(result.error));
  if (result.error) {
    const age = view.time ? ` These figures are from ${clock(view.time)}.` : "";
    return setText(byId("problem"), `No report from kwise (${result.error.message}); still trying.${age}`);
  }
  if (result.name !== view.name) {
    view.chosen = null;
    byId("explanation").replaceChildren();
  }
  Object.assign(view, result);
  signedIn(true);
  render();
}

function poll() {
  if (!view.paused && !document.hidden) refresh();
}

function signedIn(yes) {
  byId("sign-in").hidden = yes;
  for (const id of ["report", "pause"]) byId(id).hidden = !yes;
}

function askForToken() {
  setText(byId("sign-in-error"), sessionStorage.getItem("token") ? "That is not the token." : "");
  sessionStorage.removeItem("token");
  byId("problem").hidden = true;
  signedIn(false);
  byId("token").focus();
}

// position is the chosen window's place in the history: one past the end for
// the open window, and -1 for one that has since been dropped.
const position = () => view.chosen ? view.pool.history.findIndex(win => win.start === view.chosen.start) : view.pool.history.length;

function render() {
  if (!view.pool || byId("report").hidden) return;
  const { history, current } = view.pool, win = view.chosen ?? current, at = position();
  const { status } = view.pools[worstPool(view.pools)];
  document.title = `${status === "ok" ? "" : `(${status}) `}${printable(view.name)} · kwise`;
  showStatus(view.pools, view.name);
  showPool(view.name, view.pool, view.time);
  showWindow(win, view.pool);
  setText(byId("load-note"), drawLoad(byId("load-chart"), win, troubles(view.pool)));
  drawHistory(byId("history-chart"), history, history[at]);
  drawVariance(byId("variance-chart"), history, history[at]);

  // Not the disabled attribute, which would drop the keyboard's focus.
  byId("older").ariaDisabled = at <= 0;
  byId("newer").ariaDisabled = !view.chosen;
  byId("live").ariaPressed = !view.chosen;
}

function choose(at) {
  if (at < 0) return;
  view.chosen = view.pool.history[at] ?? null;
  render();
}

byId("older").addEventListener("click", () => choose(position() - 1));
byId("newer").addEventListener("click", () => choose(position() + 1));
byId("live").addEventListener("click", () => choose(Infinity));
for (const id of ["history-chart", "variance-chart"]) {
  byId(id).addEventListener("click", ({ target }) => choose(view.pool.history.findIndex(win => win.start === target.dataset.start)));
}

byId("pause").addEventListener("click", () => {
  view.paused = !view.paused;
  setText(byId("pause"), view.paused ? "Resume" : "Pause");
  byId("pause").className = view.paused ? "primary" : "";
  poll();
});

byId("pools").addEventListener("click", ({ target }) => {
  if (target.type !== "radio") return;
  view.wanted = target.value;
  location.replace(`#${new URLSearchParams({ pool: view.wanted })}`);
  refresh();
});

byId("sign-in").addEventListener("submit", async event => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  byId("token").value = "";
  await refresh();
  byId("pools").querySelector(":checked")?.focus(); // does nothing if the token was refused
});

// The key travels in the body, to stay out of histories and logs.
byId("explain").addEventListener("submit", async event => {
  event.preventDefault();
  try {
    showExplanation(await request("explain", { method: "POST", body: new URLSearchParams({ pool: view.name, key: byId("key").value }) }));
  } catch (error) {
    byId("explanation").replaceChildren(html("p", error.message, "error"));
  }
});

addEventListener("resize", render);
document.addEventListener("visibilitychange", poll);
refresh();
