// The dashboard's text: the verdict, the tiles, the tables and an explanation.

import { byId, clock, compact, count, duration, fillTable, html, percent, printable, secondsBetween, setText, times } from "./dom.js";
import { boundsOf, byName, fullest, hasTraffic, limitText, overMean, verdictNames } from "./windows.js";

const words = name => name.replaceAll("_", " ");

function tile(id, value, note) {
  setText(byId(id), value);
  setText(byId(`${id}-note`), note);
}

// showPool shows what is true of the pool now, whichever window is chosen.
export function showPool(pool, now) {
  const { seed, backends } = pool;
  setText(byId("hash"), `${pool.family}, ${pool.independence}-wise · ${pool.placement} · seed ${seed.fingerprint}`);

  const troubled = new Map();
  for (const { state } of backends.filter(b => b.state !== "up")) troubled.set(state, (troubled.get(state) ?? 0) + 1);
  const up = backends.filter(b => b.state === "up").length;
  const troubles = [...troubled].map(([state, n]) => `${n} ${words(state)}`).join(", ");
  tile("health", `${up} of ${backends.length}`, troubles || `${count(backends.reduce((n, b) => n + b.in_flight, 0))} in flight`);
  byId("health").className = troubled.has("down") || troubled.has("ejected") || backends.length === 0 ? "down" : "";

  const rolling = seed.rollover < 1;
  tile("reseed", seed.next_reseed ? duration(secondsBetween(now, seed.next_reseed)) : "None",
    rolling ? `Rollover: ${Math.floor(100 * seed.rollover)}% of keys` : seed.next_reseed ? `at ${clock(seed.next_reseed)}` : "is scheduled");
  Object.assign(byId("rollover"), { hidden: !rolling, value: seed.rollover });
}

export function showWindow(win, pool) {
  const busy = hasTraffic(win), seconds = secondsBetween(win.start, win.end);
  const span = win.closed_by ? `${clock(win.start)} to ${clock(win.end)}, closed by ${win.closed_by}` : `Open since ${clock(win.start)}`;
  setText(byId("window-name"), `${span} · epoch ${win.epoch}, draw ${win.draw}`);
  byId("verdict").className = `card wide ${busy ? win.verdict : "idle"}`;
  setText(byId("verdict-name"), busy ? verdictNames[win.verdict] : "Idle");
  setText(byId("summary"), printable(win.summary));
  setText(byId("past"), win.closed_by ? `Past window, ${clock(win.start)}` : "");

  const rate = seconds > 0 ? `${compact(win.requests / seconds)} a second` : "in this window";
  tile("requests", count(win.requests), win.pinned ? `and ${count(win.pinned)} pinned` : rate);
  tile("distinct", count(win.distinct_keys), win.keyless ? `${count(win.keyless)} keyless` : `estimated; F2 is ${compact(win.f2)}`);
  tile("maximum", count(win.max_load), busy ? `${times(overMean(fullest(win)))} its mean` : "of any backend");
  tile("variance", compact(win.variance), `${compact(win.expected_variance)} expected`);

  showBackends(win, pool);
  showHotKeys(win);
  showBounds(win);
}

function showBackends(win, pool) {
  const present = new Map(pool.backends.map(b => [b.name, b]));
  const stateOf = b => present.get(b.name)?.state ?? "removed";

  // Rows hold still while they all fit. Past that, those that matter go first.
  const ranked = win.backends.length > 16;
  const rows = win.backends.toSorted((a, b) =>
    ranked && ((stateOf(a) === "up") - (stateOf(b) === "up") || overMean(b) - overMean(a)) || byName(a.name, b.name));
  fillTable(byId("backends"), rows.map(b => {
    const now = present.get(b.name);
    return [
      [printable(b.name), "name", printable(now ? `${b.name} at ${now.address}, weight ${now.weight}` : b.name)],
      [words(stateOf(b)), `state ${stateOf(b)}`],
      [count(b.hashed), b.hashed > b.limit ? "number breach" : "number"],
      [count(b.served), "number"],
      [overMean(b).toFixed(2), "number"],
      [limitText(b.limit, win), "number"],
      [count(now?.in_flight ?? 0), "number"],
    ];
  }));

  const diverted = Object.entries(win.diverted ?? {}).filter(([, n]) => n > 0).map(([cause, n]) => `${count(n)} (${words(cause)})`);
  const note = diverted.length ? `Sent past their home: ${diverted.join(", ")}.` : "No request was sent past its home.";
  setText(byId("backends-note"), ranked ? `Troubled and fullest first. ${note}` : note);
}

function showHotKeys(win) {
  const keys = win.hot_keys ?? [];
  fillTable(byId("hot-keys"), keys.map(hot => [
    [printable(hot.key ?? hot.fingerprint), "text", printable(hot.key ?? "")],
    [printable(hot.backend), "name"],
    [count(hot.requests), "number", hot.error ? `and up to ${count(hot.error)} more` : ""],
    [`${(100 * hot.requests / win.requests).toFixed(1)}%`, "number"],
  ]));
  let note = "No key stands out in this window.";
  if (new Set(keys.map(hot => hot.fingerprint)).size < keys.length) note = "A key that moved in a rollover is listed once for each seed.";
  else if (keys.some(hot => hot.key)) note = "All requests with one key go to one home.";
  else if (keys.length) note = "Shown as fingerprints, since keys can be credentials.";
  setText(byId("hot-note"), note);
}

function showBounds(win) {
  const searched = win.candidates > 1 ? `, allowing for a seed chosen from ${win.candidates}` : "";
  setText(byId("bounds-note"), `The chance that any backend passes its limit is at most ${percent(win.risk)}${searched}.`);
  fillTable(byId("bounds"), boundsOf(win).map(b => [
    [b.name, `state ${b.id}`],
    [limitText(b.limit, win), b.vacuous ? "number idle" : "number"],
    [`≤ ${percent(b.tail)}`, b.tail >= 1 ? "number idle" : "number"],
  ]));
}

const causes = { down: "is down", draining: "is draining", slow_start: "has not taken this key back yet" };
const shownOrder = 8;

export function showExplanation(e) {
  let destination = e.backend || "Nowhere: no backend is available";
  if (e.backend && e.cause) destination += `, because its home ${causes[e.cause] ?? `is passed over (${e.cause})`}`;
  const order = e.order ?? [], more = order.length - shownOrder;
  const list = html("dl", "");
  for (const [name, value] of [
    ["Goes to", destination],
    ["Home", e.pinned ? `${e.home} (pinned)` : e.home],
    ["Failover order", order.slice(0, shownOrder).join(" → ") + (more > 0 ? ` and ${more} more` : "")],
    ["Seed", `epoch ${e.epoch}, draw ${e.draw}`],
    ["Fingerprint", e.fingerprint],
  ]) list.append(html("dt", name), html("dd", printable(value)));
  byId("explanation").replaceChildren(list);
}
