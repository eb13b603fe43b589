// The page's data and words. The four scripts are joined into one module, in the order of page.html.

const byId = id => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const { grid, phrases, quantities } = data;
const [west, south, east, north] = grid.bounds;
const CALENDAR = Array.from({ length: 12 }, (_, month) => String(month + 1).padStart(2, "0"));

/** Children that are strings become text, so that no name is ever read as markup. */
function element(tag, attributes = {}, ...children) {
  const drawn = tag.startsWith("svg:");
  const node = drawn ? document.createElementNS(byId("chart").namespaceURI, tag.slice(4)) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const say = (key, fields = {}) => phrases[key].replace(/\{(\w+)\}/g, (_, name) => fields[name]);
const monthName = (period, letters) => phrases.months[period.slice(-2) - 1].slice(0, letters);

function number(value, decimals, signed = false) {
  if (!Number.isFinite(value)) return "–";
  const [whole, fraction] = Math.abs(value).toFixed(decimals).split(".");
  const sign = !Number(value.toFixed(decimals)) ? "" : value < 0 ? "−" : signed ? "+" : "";
  return sign + whole.replace(/\B(?=(\d{3})+$)/g, phrases.marks[0]) + (fraction ? phrases.marks[1] + fraction : "");
}

/** The fewest decimals that write all these numbers exactly. */
const decimalsOf = values => [0, 1, 2, 3].find(n => values.every(x => Math.abs(x - x.toFixed(n)) < 1e-7)) ?? 4;

function placeName(lat, lon, decimals = decimalsOf([lat, lon])) {
  const part = (value, axis) => `${number(Math.abs(value), decimals)}°\u00a0${phrases.compass[2 * axis + (value < 0)]}`;
  return `${part(lat, 0)}\u2002${part(lon, 1)}`;
}

/** Decimal degrees, with points or commas, and signs or compass letters; null for anything else. */
function parsePlace(text) {
  const [up, down, right, left] = phrases.compass;
  const degrees = letters => `([+-]?\\d+(?:[.,]\\d+)?)\\s*°?\\s*([${letters}]?)`;
  const form = new RegExp(`^${degrees("NS" + up + down)}[\\s,;/]+${degrees("EW" + right + left)}$`);
  const found = form.exec(text.trim().toUpperCase().replaceAll("−", "-"));
  if (!found || (found[2] && found[1][0] == "-") || (found[4] && found[3][0] == "-")) return null;
  const value = (digits, letter, negative) => digits.replace(",", ".") * (negative.includes(letter) ? -1 : 1);
  return [value(found[1], found[2], ["S", down]), value(found[3], found[4], ["W", left])];
}

const sheets = new Map(data.sheets.map(sheet => {
  Object.assign(sheet, quantities[sheet.quantity]);
  return [`${sheet.layer}/${sheet.period}`, sheet];
}));
const sheetOf = (layer, period) => sheets.get(`${layer}/${period}`);

/** Undoes page.py's `packed_map`. */
async function unpack(sheet) {
  const text = atob(sheet.cells), packed = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) packed[at] = text.charCodeAt(at);
  const stream = new Response(packed).body.pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const steps = new Int16Array(bytes.length / 2);
  for (let at = 0, last = 0; at < steps.length; at++) {
    const folded = bytes[at] | bytes[at + steps.length] << 8;
    steps[at] = last += folded >> 1 ^ -(folded & 1);
    last = steps[at];
  }
  sheet.steps = steps;
}

const unpacked = some => Promise.all(some.filter(Boolean).map(sheet => sheet.unpacking ??= unpack(sheet)));
const MISSING = -32768;
const cellValue = (sheet, cell) => sheet.steps[cell] == MISSING ? NaN : sheet.steps[cell] / 10 ** sheet.decimals;

/** A subject is a `cell` or a `region`, by its number. */
function valueOf(sheet, subject) {
  if (!sheet) return NaN;
  return "region" in subject ? sheet.regions[subject.region] ?? NaN : cellValue(sheet, subject.cell);
}

/** A region's count of years is a mean over its cells. */
const decimalsFor = (sheet, value) => sheet.layer == "years" && value % 1 ? 1 : sheet.decimals;
const shown = (sheet, value) => number(value, sheet ? decimalsFor(sheet, value) : 0, sheet?.layer == "anomaly");

function classOf(sheet, value) {
  let rank = 0;
  while (value >= sheet.edges[rank]) rank++;
  return rank;
}

const colourOf = (sheet, value) => `rgb(${sheet.colours[classOf(sheet, value)]})`;

/** On a border, the cell to the north or east, as in `heliomap point`; null outside the map. */
function cellAt(lat, lon) {
  if (!(lat >= south && lat <= north && lon >= west && lon <= east)) return null;
  const index = (offset, axis) => Math.min(Math.floor(offset / grid.step + 5e-7), axis.length - 1);
  return index(lat - south, grid.lat) * grid.lon.length + index(lon - west, grid.lon);
}

const centreOf = cell => [grid.lat[Math.floor(cell / grid.lon.length)], grid.lon[cell % grid.lon.length]];

/** Undoes `packed_lines`. */
const unpackLines = lines => lines.map(line => {
  const points = [];
  for (let at = 0, lon = 0, lat = 0; at < line.length; at += 2) {
    points.push([(lat += line[at + 1]) / data.lines.steps, (lon += line[at]) / data.lines.steps]);
  }
  return points;
});

const outlines = data.lines.regions.map(unpackLines);

/** The number of the region that holds a place, by the even-odd rule; -1 if none does. */
const regionAt = (lat, lon) => outlines.findIndex(rings => {
  let inside = false;
  for (const ring of rings) {
    for (let at = 1; at < ring.length; at++) {
      const [y0, x0] = ring[at - 1], [y1, x1] = ring[at];
      if (y0 > lat != y1 > lat && lon < x0 + (lat - y0) / (y1 - y0) * (x1 - x0)) inside = !inside;
    }
  }
  return inside;
});
