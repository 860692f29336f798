// The dashboard's text on one pool: the tiles, the tables and an explanation.

import { byId, clock, compact, count, duration, elapsed, fillTable, html, percent, printable, secondsBetween, setText, size, times, words } from "./dom.js";
import { boundsOf, byName, bypassing, fullest, hasTraffic, limitText, overMean, total, troubles, verdictNames } from "./windows.js";

function tile(id, value, note) {
  setText(byId(id), value);
  setText(byId(`${id}-note`), note);
}

const unhashed = counts => ["pinned", "sticky", "unhashed"].filter(kind => counts[kind]).map(kind => `${count(counts[kind])} ${kind}`).join(", ");

// What a backend that is in service is called when a finding names it.
const ailments = { backend_failing: "failing", backend_down: "failing", backend_slow: "slow", breach: "past its limit", uneven: "overloaded", one_key: "overloaded" };

// condition is a backend's state as a table cell, with what the findings add to it.
function condition({ state, totals, in_flight }, pool, finding) {
  if (state === "up" || state === "slow_start") {
    if (pool.findings[0]?.kind === "pool_down" && totals.attempts + in_flight > 0) return ["failing", "state critical"];
    if (finding) return [ailments[finding.kind] ?? words(finding.kind), `state ${finding.severity}`, printable(finding.summary)];
  }
  return [words(state), `state ${state}`];
}

// showPool shows what is true of the pool now, whichever window is chosen.
export function showPool(name, pool, now) {
  const { seed, backends } = pool;
  setText(byId("pool-name"), printable(name));
  setText(byId("hash"), `${pool.family} hash, ${pool.independence}-wise · ${pool.placement} · seed ${seed.fingerprint}`);

  const troubled = new Map(), findings = troubles(pool);
  for (const b of backends) {
    const [state] = condition(b, pool, findings.get(b.name));
    if (b.state !== "up" || state === "failing") troubled.set(state, (troubled.get(state) ?? 0) + 1);
  }
  const up = [...troubled.values()].reduce((left, n) => left - n, backends.length);
  const states = [...troubled].map(([state, n]) => `${n} ${state}`).join(", ");
  tile("health", `${up} of ${backends.length}`, states || `${count(backends.reduce((n, b) => n + b.in_flight, 0))} in flight`);
  byId("health").className = ["down", "ejected", "failing"].some(state => troubled.has(state)) || backends.length === 0 ? "down" : "";

  setText(byId("reseed"), [
    seed.rollover < 1 && `Rollover: ${Math.floor(100 * seed.rollover)}% of keys`,
    seed.next_reseed && `Next reseed in ${duration(secondsBetween(now, seed.next_reseed))}, at ${clock(seed.next_reseed)}`,
  ].filter(Boolean).join(" · "));
}

export function showWindow(win, pool) {
  const busy = hasTraffic(win), seconds = secondsBetween(win.start, win.end);
  const span = win.closed_by ? `${clock(win.start)} to ${clock(win.end)}, closed by ${win.closed_by}` : `Open since ${clock(win.start)}`;
  setText(byId("window-name"), `${span} · epoch ${win.epoch}, draw ${win.draw}`);
  byId("verdict").className = busy ? win.verdict : "idle";
  setText(byId("verdict-name"), `Verdict on the hash: ${busy ? verdictNames[win.verdict].toLowerCase() : "idle"}.`);
  setText(byId("summary"), printable(win.summary));
  setText(byId("past"), win.closed_by ? `Past window, ${clock(win.start)}` : "");

  const rate = seconds > 0 ? `${compact(win.requests / seconds)} a second` : "in this window";
  tile("requests", count(win.requests), bypassing(win) ? `and ${unhashed(win)}` : rate);
  const failed = total(win, b => b.failed), attempts = total(win, b => b.attempts);
  tile("failed", attempts ? percent(failed / attempts) : "–", `${count(failed)} of ${count(attempts)} attempts`);
  byId("failed").className = failed > 0.01 * attempts ? "failed" : "";
  const repeats = busy ? `${(win.requests / win.distinct_keys).toFixed(1)} requests a key` : "in this window";
  tile("distinct", count(win.distinct_keys), win.keyless ? `${count(win.keyless)} without a key` : repeats);
  tile("maximum", count(win.max_load), busy ? `${times(overMean(fullest(win)))} its mean` : "of any backend");
  tile("variance", compact(win.variance), `${compact(win.expected_variance)} expected`);

  showHitRate(win);
  showBackends(win, pool);
  showHotKeys(win);
  showBounds(win);
  showServedLimit(win);
}

const hitRate = cache => cache?.hit_rate === undefined ? "–" : percent(cache.hit_rate);

// showHitRate shows the pool's, or hides those parts if no backend is a cache.
function showHitRate({ cache }) {
  for (const part of document.querySelectorAll("[data-cached]")) part.hidden = !cache;
  if (cache) tile("hit-rate", hitRate(cache), `${compact(cache.hits)} of ${compact(cache.hits + cache.misses)}`);
}

function showBackends(win, pool) {
  const present = new Map(pool.backends.map(b => [b.name, b])), findings = troubles(pool);
  const conditions = new Map(pool.backends.map(b => [b.name, condition(b, pool, findings.get(b.name))]));
  const stateOf = b => conditions.get(b.name) ?? ["removed", "state removed"];
  const served = total(win, b => b.served), overShare = b => served > 0 && b.share > 0 ? b.served / (served * b.share) : 0;

  const quickest = Math.min(...win.backends.map(b => b.latency.p50_seconds || Infinity));

  // Rows hold still while they all fit. Past that, those that matter go first.
  const ranked = win.backends.length > 8, fine = b => (stateOf(b)[0] === "up") + (present.get(b.name)?.state === "up");
  const rows = win.backends.toSorted((a, b) =>
    ranked && (fine(a) - fine(b) || win.backends.length > 16 && overShare(b) - overShare(a)) || byName(a.name, b.name));
  fillTable(byId("backends"), rows.map(b => {
    const now = present.get(b.name), { statuses, latency } = b;
    const marked = (...kinds) => `number ${pool.findings.find(f => f.backend === b.name && kinds.includes(f.kind))?.severity ?? ""}`;
    const tally = n => [count(n), n ? "number" : "number idle"];
    const time = seconds => seconds > 0 ? elapsed(seconds) : "–";
    return [
      [printable(b.name), "name", printable(now ? `${b.name} at ${now.address}, weight ${now.weight}` : b.name)],
      stateOf(b),
      [count(b.hashed), b.hashed > b.limit ? "number breach" : "number"],
      [count(b.served), "number", unhashed(b)],
      ...win.max_imbalance ? [[count(b.served_limit), "number"]] : [],
      [b.share > 0 ? overShare(b).toFixed(2) : "backup", marked("uneven", "one_key")],
      [limitText(b.limit, win), "number"],
      ...win.cache ? [[hitRate(b.cache), "number", b.cache ? `${count(b.cache.hits)} hits, ${count(b.cache.misses)} misses, ${count(b.cache.passes)} passes` : ""]] : [],
      b.failed ? [`${count(b.failed)} (${percent(Number((b.failed / b.attempts).toPrecision(2)))})`, b.failed > 0.01 * b.attempts ? "number failed" : "number"] : tally(0),
      tally(statuses["1xx"] + statuses["2xx"] + statuses["3xx"]), tally(statuses["4xx"]), tally(statuses["5xx"]),
      [time(latency.p50_seconds), latency.p50_seconds > 2 * quickest ? marked("backend_slow") : "number"],
      [time(latency.p99_seconds), "number"],
      [size(b.bytes), "number"],
      [time(b.busy_seconds), "number"],
      [count(now?.in_flight ?? 0), now?.in_flight ? marked("backend_slow") : "number"],
    ];
  }));

  const diverted = Object.entries(win.diverted ?? {}).filter(([, n]) => n > 0).map(([cause, n]) => `${count(n)} (${words(cause)})`);
  const note = diverted.length ? `Sent past their home: ${diverted.join(", ")}.` : "No request was sent past its home.";
  setText(byId("backends-note"), ranked ? `Troubled ones first. ${note}` : note);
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
  else if (keys.some(hot => hot.key)) note = "All requests with one key have one home.";
  else if (keys.length) note = "Shown as fingerprints, since keys can be credentials.";
  setText(byId("hot-note"), note);
}

const shownMoves = 6;

function describeMoves(moves) {
  const named = moves.slice(0, shownMoves).map(m => `${m.backend} (${count(m.requests)})`).join(", ");
  return moves.length > shownMoves ? `${named} and ${moves.length - shownMoves} more` : named;
}

// showServedLimit shows what max_imbalance did, or hides those parts without it.
function showServedLimit(win) {
  for (const part of document.querySelectorAll("[data-limited]")) part.hidden = !win.max_imbalance;
  if (!win.max_imbalance) return;
  const fullness = b => b.share > 0 ? b.served / b.share : 0; // a backup has no share
  const [top] = win.backends.toSorted((a, b) => fullness(b) - fullness(a)), keys = win.spread ?? [];
  setText(byId("guarantee"), top ? `Served load is certain: max_imbalance ${win.max_imbalance} holds ${printable(top.name)}, the fullest, ` +
    `to ${count(top.served_limit)}. It has served ${count(top.served)}.` : "");
  setText(byId("spread-note"), keys.length ? "The keys that max_imbalance moved most, and how many of their requests each backend got." : "No key was moved in this window.");
  fillTable(byId("spread"), keys.map(key => [
    [printable(key.key ?? key.fingerprint), "text", printable(key.key ?? "")],
    [printable(key.home), "name"],
    [count(key.moved), "number"],
    [printable(describeMoves(key.to))],
  ]));
}

function showBounds(win) {
  const bounds = boundsOf(win), names = byId("bound-names"), key = bounds.map(b => b.name).join();
  if (names.dataset.key !== key) {
    names.dataset.key = key;
    names.replaceChildren(html("tr", ""));
    names.firstChild.append(html("th", ""), ...bounds.map(b => {
      const cell = html("th", b.name, `number ${b.id}`);
      cell.append(html("small", b.basis));
      return cell;
    }));
  }
  const nothing = ["–", "number idle", "This bound says nothing here"];
  const chance = p => p < 0.995 && hasTraffic(win) ? [`≤ ${p < 1e-5 ? "0.001%" : percent(Number(p.toPrecision(2)))}`, "number"] : nothing;
  const limit = load => load < win.requests ? [limitText(load, win), "number"] : nothing;
  const row = (label, cell) => [[label], ...bounds.map(cell)];
  const group = label => [[label, "group"], ...bounds.map(() => ["", "group"])];
  fillTable(byId("bounds"), [
    group("One given backend"),
    row("Gets twice its mean", b => chance(b.tail_twice)),
    row("Reaches the maximum", b => chance(b.tail_one)),
    row("Limit", b => limit(b.limit_one)),
    group(`Any of the ${count(win.backends.length)}`),
    row("Reaches the maximum", b => chance(b.tail)),
    row("Limit", b => limit(b.limit)),
  ]);
  const searched = win.candidates > 1 ? `, for a seed chosen from ${win.candidates}` : "";
  setText(byId("bounds-note"), `Chances are over seeds. A limit is a load passed with chance ≤ ${percent(win.risk)}${searched}. A dash: the bound is too weak to say.`);
}

const causes = { down: "is down", draining: "is draining", joining: "is waiting for its first probe", slow_start: "has not taken this key back yet", imbalance: "has served its share" };
const shownOrder = 8;

export function showExplanation(e) {
  let destination = e.backend || "Nowhere: no backend is available";
  if (e.backend && e.cause) destination += `, because its home ${causes[e.cause] ?? `is passed over (${e.cause})`}`;
  const order = e.order ?? [], more = order.length - shownOrder;
  const list = html("dl", "");
  for (const [name, value] of [
    ["Goes to", destination],
    ["Home", e.pinned ? `${e.home} (pinned)` : e.home],
    ...e.moved ? [["Spread to", describeMoves(e.moved)]] : [],
    ["Failover order", order.slice(0, shownOrder).join(" → ") + (more > 0 ? ` and ${more} more` : "")],
    ["Seed", `epoch ${e.epoch}, draw ${e.draw}`],
    ["Fingerprint", e.fingerprint],
  ]) list.append(html("dt", name), html("dd", printable(value)));
  byId("explanation").replaceChildren(list);
}
