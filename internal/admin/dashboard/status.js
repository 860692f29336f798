// The top of the page: the worst finding of all pools, each pool's status, and the
// other findings of the pool on show.

import { byId, compact, count, html, printable, secondsBetween, setText, words } from "./dom.js";
import { bypassing } from "./windows.js";

const statusNames = { ok: "OK", warning: "Warning", critical: "Critical" };
const shownFindings = 4;

// In the order in which the server lists findings of one severity.
const headlines = {
  shortage: () => "kwise is short of resources",
  pool_down: () => "Down",
  saturated: () => "Backends are full",
  backend_failing: name => `${name} is failing`,
  errors: () => "Requests are failing",
  backend_down: name => `${name} is down`,
  backend_slow: name => `${name} is slow`,
  keyless: () => "Requests lack their key",
  one_key: () => "One key is all the traffic",
  breach: name => `${name} is past its limit`,
  uneven: name => `${name} is overloaded`,
};

function headline({ kind, backend }) {
  const text = Object.hasOwn(headlines, kind) ? headlines[kind](backend) : words(kind).replace(/^./, c => c.toUpperCase());
  return printable(text);
}

const severity = status => ["critical", "warning", "ok"].indexOf(status);
const urgency = pool => Object.keys(headlines).indexOf(pool.findings[0]?.kind) >>> 0; // other kinds come last

// worstPool names the pool with the worst finding; of equals, the preferred one.
export function worstPool(pools, preferred) {
  return Object.keys(pools).toSorted((a, b) => severity(pools[a].status) - severity(pools[b].status) ||
    urgency(pools[a]) - urgency(pools[b]) || (b === preferred) - (a === preferred))[0];
}

export function showStatus(pools, shown) {
  const names = Object.keys(pools), worst = worstPool(pools, shown), [lead] = pools[worst].findings;
  const has = (name, { summary }) => pools[name].findings.some(f => f.summary === summary);

  byId("status").className = `card ${pools[worst].status}`;
  setText(byId("status-name"), statusNames[pools[worst].status]);
  if (lead) {
    const everywhere = names.length > 1 && names.every(name => has(name, lead));
    setText(byId("headline"), `${everywhere ? "All pools" : `Pool ${printable(worst)}`}: ${headline(lead)}`);
    setText(byId("finding"), printable(lead.summary));
  } else {
    const unused = names.filter(name => pools[name].backends.every(b => b.totals.attempts === 0));
    setText(byId("headline"), unused.length === names.length ? "No problem seen so far" : "Nothing to do");
    setText(byId("finding"), unused.length ? `No request has been answered yet in ${printable(unused.join(", "))}.` :
      `No backend of ${names.length > 1 ? "any" : "the"} pool is down, failing, slow or overloaded.`);
  }
  listPools(pools, shown);
  listFindings(pools[shown].findings.filter(f => f.summary !== lead?.summary));
}

// listPools keeps its elements while the names stay, and so the keyboard's focus.
function listPools(pools, shown) {
  const list = byId("pools"), names = Object.keys(pools);
  if (list.children.length !== names.length || names.some((name, i) => list.children[i].control.value !== name)) {
    list.replaceChildren(...names.map(name => {
      const label = html("label", "");
      label.append(Object.assign(html("input", ""), { type: "radio", name: "pool", value: name }), html("strong", printable(name)), html("span", ""));
      return label;
    }));
  }
  names.forEach((name, i) => {
    const { status, findings, current } = pools[name], label = list.children[i];
    const rate = (current.requests + bypassing(current)) / Math.max(secondsBetween(current.start, current.end), 1);
    const more = findings.length > 1 ? `, +${findings.length - 1}` : "";
    label.className = `card ${status}`;
    label.control.checked = name === shown;
    setText(label.lastChild, findings.length ? headline(findings[0]) + more : `OK, ${rate > 0 ? `${compact(rate)} a second` : "idle"}`);
    label.title = `${printable(name)}: ${statusNames[status]}\n${label.lastChild.textContent}`;
  });
}

function listFindings(findings) {
  const list = byId("findings"), key = JSON.stringify(findings);
  if (list.dataset.key === key) return;
  list.dataset.key = key;
  const items = findings.slice(0, shownFindings).map(f => {
    const item = html("li", "", f.severity);
    item.append(html("strong", `${headline(f)}. `), printable(f.summary));
    return item;
  });
  if (findings.length > shownFindings) items.push(html("li", `And ${count(findings.length - shownFindings)} more: see the table of backends.`, "quiet"));
  list.replaceChildren(...items);
}
