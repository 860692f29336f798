// Figures that several panels derive from a window of /stats.

import { count } from "./dom.js";

export const verdictNames = { balanced: "Balanced", hot_keys: "Hot keys", breach: "Breach" };

export const overMean = b => b.expected > 0 ? b.hashed / b.expected : 0;

export const total = (win, figure) => win.backends.reduce((sum, b) => sum + figure(b), 0);

export const fullest = win => win.backends.find(b => b.name === win.max_backend);

// tightest is the backend nearest to its limit. With equal weights it is the
// fullest one; otherwise a small backend may breach while a large one is fuller.
export const tightest = win => win.backends.reduce((a, b) => b.hashed * a.limit > a.hashed * b.limit ? b : a);

// bypassing counts the requests of a window or a backend that were not hashed.
export const bypassing = ({ pinned, sticky, unhashed }) => pinned + sticky + unhashed;

export const hasTraffic = win => win.requests > 0 && win.backends.length > 0;

// limitText rounds down, so that any load above the figure shown is a breach.
export const limitText = (limit, win) => limit < win.requests ? count(Math.floor(limit)) : "none";

// boundsOf lists the bounds that the window has, each with its id, name and basis.
export function boundsOf(win) {
  const { markov, chebyshev, moment } = win.bounds;
  const list = [
    { ...markov, id: "markov", name: "Markov", basis: "from the mean" },
    { ...chebyshev, id: "chebyshev", name: "Chebyshev", basis: "from the variance" },
  ];
  if (moment) list.push({ ...moment, id: "moment", name: `Moment ${moment.order}`, basis: "from higher powers" });
  return list;
}

// troubles maps each backend that a finding names to the worst such finding.
export const troubles = pool => new Map(pool.findings.toReversed().map(f => [f.backend, f]));

export const byName = new Intl.Collator("en", { numeric: true }).compare;
