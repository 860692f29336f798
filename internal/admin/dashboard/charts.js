// The three charts. Each is drawn at its size in pixels, so that text stays
// legible at any width.

import { clock, compact, count, draw, printable, times } from "./dom.js";
import { boundsOf, byName, bypassing, fullest, hasTraffic, limitText, overMean, tightest, verdictNames } from "./windows.js";

const characterWidth = 6.8; // a generous mean, at the charts' font size
const labelHeight = 31; // of a two-line label

// plot clears a chart, draws a grid from low to high, and returns its geometry.
function plot(svg, { low = 0, high, gutter, columns, tick, whole = false }) {
  svg.replaceChildren();
  const { width, height } = svg.getBoundingClientRect();
  const left = 38, right = Math.max(width - gutter, left), top = 14, bottom = height - 24;
  const pitch = (right - left) / columns;
  const x = column => left + column * pitch;
  const y = value => bottom - (Math.min(Math.max(value, low), high) - low) / (high - low) * (bottom - top);

  const rough = Math.max((high - low) / (height / 60), whole ? 1 : 0);
  const step = [1, 2, 5, 10].map(m => m * 10 ** Math.floor(Math.log10(rough))).find(s => s >= rough);
  const ticks = [low];
  for (let i = Math.ceil(low / step + 0.5); i * step <= high; i++) ticks.push(i * step);
  for (const value of ticks) {
    draw(svg, "line", { class: "grid", x1: left, x2: right, y1: y(value), y2: y(value) });
    draw(svg, "text", { class: "end", x: left - 6, y: y(value) + 4 }, tick(value));
  }
  return { svg, left, right, top, bottom, high, pitch, x, y };
}

function drawEmpty(svg, message) {
  svg.replaceChildren();
  draw(svg, "text", { class: "middle", x: "50%", y: "50%" }, message);
}

function drawBar(p, className, x, width, value) {
  draw(p.svg, "rect", { class: `bar ${className}`, x, width, y: p.y(value), height: p.bottom - p.y(value), rx: Math.min(3, width / 4) });
}

// drawRule draws a level over each column that has one within the scale.
function drawRule(p, className, levels) {
  const shown = level => level !== undefined && level <= p.high;
  const d = levels.map((level, i) => {
    if (!shown(level)) return "";
    return `${shown(levels[i - 1]) ? "V" : `M${p.x(i)} `}${p.y(level)}H${p.x(i + 1)}`;
  });
  draw(p.svg, "path", { class: `rule ${className}`, d: d.join("") });
}

// drawTarget covers a column with a tooltip.
function drawTarget(p, column, tooltip, attributes = {}) {
  const area = { class: "target", x: p.x(column), width: p.pitch, y: p.top, height: p.bottom - p.top };
  draw(draw(p.svg, "rect", { ...area, ...attributes }), "title", {}, tooltip);
}

// drawLabels names levels in the gutter, moved apart where they would overlap.
function drawLabels(p, labels) {
  labels.sort((a, b) => b.value - a.value);
  let floor = p.top;
  for (const label of labels) floor = (label.y = Math.max(p.y(label.value), floor)) + labelHeight;
  let ceiling = p.bottom;
  for (const label of labels.toReversed()) ceiling = (label.y = Math.min(label.y, ceiling)) - labelHeight;

  for (const { id, name, text, value, y } of labels) {
    const group = draw(p.svg, "g", { class: id, "data-level": id });
    if (value <= p.high) draw(group, "path", { class: "leader", d: `M${p.right} ${p.y(value)}L${p.right + 10} ${y}` });
    draw(group, "text", { x: p.right + 13, y: y - 2 }, name);
    draw(group, "text", { class: "strong", x: p.right + 13, y: y + 11 }, value <= p.high || value === Infinity ? text : `↑ ${text}`);
  }
}

// shorten keeps the end of a name, where addresses and numbered names differ.
function shorten(name, pixels) {
  const room = Math.floor(pixels / characterWidth);
  return name.length <= room ? name : `…${name.slice(name.length - room + 1)}`;
}

// drawLoad draws a pair of bars for each backend, with the mean, the maximum and
// the bounds across them, and colours the names of those that have findings. It
// returns a note on how to read it, if one is needed.
export function drawLoad(svg, win, troubles) {
  if (win.backends.length === 0 || win.requests + bypassing(win) === 0) {
    drawEmpty(svg, win.backends.length === 0 ? "This pool has no backends" : "No requests in this window");
    return "";
  }
  const gutter = 86;
  const named = (svg.getBoundingClientRect().width - gutter) / win.backends.length >= 42;
  const backends = win.backends.toSorted(named ? (a, b) => byName(a.name, b.name) : (a, b) => a.share - b.share || b.hashed - a.hashed);
  const top = fullest(win) ?? backends[0];
  const bounds = boundsOf(win);

  // A limit far above the bars would flatten them, so it is left off the scale.
  const tallest = Math.max(...backends.flatMap(b => [b.hashed, b.served, b.failed, b.expected, b.served_limit ?? 0]), 1);
  const own = backends.map(b => b.limit < win.requests ? b.limit : undefined);
  const high = 1.1 * Math.max(tallest,
    ...own.filter(limit => limit <= 3.5 * tallest),
    ...bounds.filter(b => !b.vacuous && b.limit <= 2.6 * tallest).map(b => b.limit));
  const p = plot(svg, { high, gutter, columns: backends.length, tick: compact, whole: true });

  backends.forEach((b, i) => {
    const middle = p.x(i + 0.5), tone = b.hashed > b.limit ? "breach" : "hashed";
    if (p.pitch >= 12) {
      const width = Math.min(p.pitch * 0.34, 72);
      drawBar(p, tone, middle - width - 0.5, width, b.hashed);
      drawBar(p, "served", middle + 0.5, width, b.served);
      drawBar(p, "failed", middle + 0.5, width, b.failed);
    } else {
      // No room for a pair: the hashed bar stands in front of the served one.
      drawBar(p, "served", middle - p.pitch * 0.45, p.pitch * 0.9, b.served);
      drawBar(p, "failed", middle - p.pitch * 0.45, p.pitch * 0.9, b.failed);
      drawBar(p, tone, middle - p.pitch * 0.25, p.pitch * 0.5, b.hashed);
    }
    const trouble = troubles.has(b.name) ? `strong ${troubles.get(b.name).severity}` : "";
    if (named) draw(svg, "text", { class: `middle ${trouble}`, x: middle, y: p.bottom + 17 }, shorten(printable(b.name), p.pitch - 2));
  });

  // The bounds describe the fullest backend, and any other of the same share.
  const weighted = backends.some(b => b.share !== top.share);
  if (weighted) drawRule(p, "limit", own.map((limit, i) => backends[i].share === top.share ? undefined : limit));
  for (const bound of bounds.filter(b => !b.vacuous)) {
    drawRule(p, bound.id, backends.map(b => b.share === top.share ? bound.limit : undefined));
  }
  drawRule(p, "mean", backends.map(b => b.expected));
  drawRule(p, "maximum", backends.map(() => win.max_load));
  if (win.max_imbalance) drawRule(p, "guarantee", backends.map(b => b.served_limit));
  drawLabels(p, [
    ...win.max_imbalance ? [{ id: "guarantee", name: "Served limit", value: top.served_limit, text: count(top.served_limit) }] : [],
    ...bounds.map(b => ({ id: b.id, name: b.name, value: b.vacuous ? Infinity : b.limit, text: limitText(b.limit, win) })),
    { id: "maximum", name: "Maximum", value: win.max_load, text: count(win.max_load) },
    { id: "mean", name: "Mean", value: top.expected, text: (top.expected < 100 ? compact : count)(top.expected) },
  ]);

  backends.forEach((b, i) => drawTarget(p, i, `${printable(b.name)}\nhashed ${count(b.hashed)} (${times(overMean(b))} its mean)\nserved ${count(b.served)}${b.served_limit ? ` of at most ${count(b.served_limit)}` : ""}\nfailed ${count(b.failed)}`));
  if (!named) {
    const order = weighted ? "by weight, then load" : "fullest first";
    draw(svg, "text", { class: "middle", x: (p.left + p.right) / 2, y: p.bottom + 17 }, `${backends.length} backends, ${order}`);
  }
  return weighted ? `Weights differ, so each backend has its own mean and limit. The labels are for ${printable(top.name)}.` : "";
}

// substantial leaves out the windows with far fewer requests than is usual, whose
// wild ratios would set a scale that flattens the rest. A breach always counts.
function substantial(windows) {
  const median = windows.map(win => win.requests).sort((a, b) => a - b)[Math.floor(windows.length / 2)];
  return windows.filter(win => win.requests >= median / 4 || win.verdict === "breach");
}

// timeline lays out a chart with a column for each closed window, and marks the
// reseeds. It returns nothing if there is nothing to show.
function timeline(svg, history, scale) {
  const busy = history.filter(hasTraffic);
  if (busy.length === 0) return drawEmpty(svg, "No window with requests has closed yet");
  const columns = Math.max(history.length, 12);
  const p = plot(svg, { ...scale(substantial(busy)), gutter: 6, columns, tick: value => `${compact(value)}×` });
  history.forEach((win, i) => {
    // The seed can also change by a reload, or after a window that time closed.
    if (win.closed_by !== "reseed" && win.seed_fingerprint === (history[i + 1] ?? win).seed_fingerprint) return;
    draw(svg, "line", { class: "cut", x1: p.x(i + 1), x2: p.x(i + 1), y1: p.top - 6, y2: p.bottom });
    draw(svg, "path", { class: "reseed", d: `M${p.x(i + 1)} ${p.top - 4}l-4 -7h8z` });
  });
  draw(svg, "text", { x: p.left, y: p.bottom + 17 }, clock(history[0].start));
  if (history.length * p.pitch > 120) {
    draw(svg, "text", { class: "end", x: p.x(history.length), y: p.bottom + 17 }, clock(history.at(-1).end));
  }
  return p;
}

function drawWindowTargets(p, history, chosen, describe) {
  history.forEach((win, i) => {
    const tooltip = `${clock(win.start)} to ${clock(win.end)}\n${hasTraffic(win) ? describe(win) : "No requests"}`;
    drawTarget(p, i, tooltip, { class: win === chosen ? "target chosen" : "target", "data-start": win.start });
  });
}

// Verdicts differ in shape as well as in colour.
const marks = {
  balanced: r => `m${-r} 0a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0`,
  hot_keys: r => `m0 ${-1.25 * r}l${1.25 * r} ${1.25 * r} ${-1.25 * r} ${1.25 * r} ${-1.25 * r} ${-1.25 * r}z`,
  breach: r => `m0 ${-1.5 * r}l${1.5 * r} ${2.6 * r}h${-3 * r}z`,
};

export function drawHistory(svg, history, chosen) {
  const peak = win => overMean(tightest(win));
  const limit = win => tightest(win).limit / tightest(win).expected;
  const p = timeline(svg, history, windows => ({ low: 1, high: 1 + 1.1 * (Math.max(...windows.map(peak), ...windows.map(limit), 1.1) - 1) }));
  if (!p) return;

  const limits = history.map(win => hasTraffic(win) ? limit(win) : undefined);
  const band = limits.map((level, i) => level ? `M${p.x(i)} ${p.bottom}V${p.y(level)}H${p.x(i + 1)}V${p.bottom}z` : "");
  draw(svg, "path", { class: "band", d: band.join("") });
  drawRule(p, "limit", limits);
  const radius = Math.min(Math.max(p.pitch / 2.6, 2), 4);
  history.forEach((win, i) => {
    if (hasTraffic(win)) draw(svg, "path", { class: `point ${win.verdict}`, d: `M${p.x(i + 0.5)} ${p.y(peak(win))}${marks[win.verdict](radius)}` });
  });
  drawWindowTargets(p, history, chosen, win => {
    const bound = tightest(win).limit < win.requests ? times(limit(win)) : "none";
    return `${verdictNames[win.verdict]}: maximum ${times(peak(win))}, limit ${bound}`;
  });
}

export function drawVariance(svg, history, chosen) {
  const ratio = win => win.expected_variance > 0 ? win.variance / win.expected_variance : 0;
  const p = timeline(svg, history, windows => ({ high: 1.1 * Math.max(...windows.map(ratio), 2) }));
  if (!p) return;

  const width = Math.min(p.pitch * 0.64, 24);
  history.forEach((win, i) => drawBar(p, "hashed", p.x(i + 0.5) - width / 2, width, ratio(win)));
  drawRule(p, "mean", history.map(() => 1));
  drawWindowTargets(p, history, chosen, win => `${count(win.variance)} observed, ${count(win.expected_variance)} expected`);
}
