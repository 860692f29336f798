// Builders and formats. Text only ever reaches the page through textContent or
// an attribute, so a key or a name that holds markup stays text.

export const byId = id => document.getElementById(id);

// setText leaves unchanged text alone, which keeps the reader's selection.
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function html(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

// draw appends an SVG element to parent and returns it.
export function draw(parent, tag, attributes, text = "") {
  const node = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return parent.appendChild(node);
}

// fillTable updates a table body in place. A cell is [text, class, tooltip].
export function fillTable(body, rows) {
  while (body.rows.length > rows.length) body.deleteRow(-1);
  rows.forEach((cells, i) => {
    const row = body.rows[i] ?? body.insertRow();
    while (row.cells.length > cells.length) row.deleteCell(-1);
    cells.forEach(([text, className = "", title = ""], j) => {
      const cell = Object.assign(row.cells[j] ?? row.insertCell(), { className, title });
      setText(cell, text);
    });
  });
}

// printable spells out the characters that would be hidden, or would reorder
// their neighbours.
export const printable = text => text.replace(/[\p{Cc}\p{Cf}]/gu, c => `\\u{${c.codePointAt(0).toString(16)}}`);

export const words = name => name.replaceAll("_", " ");

const format = options => new Intl.NumberFormat("en", options).format;
export const count = format({ maximumFractionDigits: 0 });
export const compact = format({ notation: "compact", maximumSignificantDigits: 3 });
export const times = ratio => `${ratio.toFixed(2)}×`;
export const percent = p => `${p > 0 && p < 1e-6 ? (100 * p).toExponential(1) : Number((100 * p).toPrecision(3))}%`;
export const clock = time => new Date(time).toLocaleTimeString("en-GB");
export const secondsBetween = (from, to) => (Date.parse(to) - Date.parse(from)) / 1000;

export function size(bytes) {
  const power = Math.min(Math.floor(Math.log10(Math.max(bytes, 1)) / 3), 4);
  return `${Number((bytes / 1000 ** power).toPrecision(3))} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

// elapsed gives two digits, which is all that a latency's bucket knows.
export const elapsed = seconds => seconds < 0.995 ? `${Number((1000 * seconds).toPrecision(2))} ms` : `${twoDigits(seconds)} s`;
const twoDigits = format({ maximumSignificantDigits: 2 });

export function duration(seconds) {
  const s = Math.max(0, Math.round(seconds));
  for (const [big, bigName, small, smallName] of [[86400, "d", 3600, "h"], [3600, "h", 60, "m"], [60, "m", 1, "s"]]) {
    if (s >= big) return `${Math.floor(s / big)}${bigName} ${Math.floor(s % big / small)}${smallName}`;
  }
  return `${s}s`;
}
