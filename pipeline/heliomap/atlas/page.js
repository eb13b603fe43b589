// The controls, and the state that they change: one sheet and one subject.

const layers = [...new Set(Object.values(quantities).map(one => one.layer))];
const periodsOf = layer => data.sheets.filter(sheet => sheet.layer == layer).map(sheet => sheet.period);
let sheet, subject, painted, allRanked = false;

function addChoices(id, names, choose) {
  byId(id).append(...names.map(([value, name]) => element("label", {},
    element("input", { type: "radio", name: id, value }), element("span", {}, name))));
  byId(id).addEventListener("change", event => choose(event.target.value));
}

function showControls() {
  const year = sheet.layer == "anomaly" ? sheet.period.slice(0, 4) : "";
  byId("layers").querySelector(`[value=${sheet.layer}]`).checked = true;
  for (const input of byId("periods").querySelectorAll("input")) {
    const own = sheetOf(sheet.layer, year ? `${year}-${input.value}` : input.value);
    Object.assign(input, { disabled: !own, checked: own == sheet });
    input.parentNode.hidden = Boolean(year) && input.value == "year";
  }
  Object.assign(byId("year"), { hidden: !year, value: year });
}

/** A layer's sheet for the present calendar month if it has one, or else its latest or its first. */
function nearestSheet(layer, year = "") {
  const periods = periodsOf(layer).filter(period => period.startsWith(year));
  const same = periods.findLast(period => period.slice(-2) == sheet?.period.slice(-2));
  return sheetOf(layer, same ?? (layer == "anomaly" ? periods.at(-1) : periods.includes("year") ? "year" : periods[0]));
}

async function show(newSheet, newSubject = subject) {
  [sheet, subject] = [newSheet, newSubject];
  showControls();
  byId("explorer").setAttribute("aria-busy", true);
  await unpacked(neededFor(sheet));
  if (sheet != newSheet || subject != newSubject) return;
  if (painted != sheet) showSheet();
  map.mark(subject);
  showSubject(sheet, subject, show);
  for (const row of byId("ranking").querySelectorAll("button")) row.setAttribute("aria-current", row.dataset.region == subject.region);
  const whom = "cell" in subject ? subject.at.map(x => +x.toFixed(6)) : `region=${encodeURIComponent(data.regions[subject.region])}`;
  history.replaceState(null, "", `#${sheet.layer}/${sheet.period}/${whom}`);
  byId("explorer").setAttribute("aria-busy", false);
}

function showSheet() {
  painted = sheet;
  for (const part of ["title", "years", "label"]) byId(part).textContent = sheet[part];
  map.paint(sheet);
  showLegend(sheet);
  if (data.regions.length) showRanking(sheet, allRanked, pickRegion);
}

const subjectAt = (lat, lon) => cellAt(lat, lon) === null ? null : { cell: cellAt(lat, lon), at: [lat, lon] };

function pick(lat, lon) {
  const found = subjectAt(lat, lon);
  const outside = say("outside", { first: placeName(south, west), last: placeName(north, east) });
  byId("complaint").textContent = found ? "" : outside + (subjectAt(lon, lat) ? ` ${say("swapped")}` : "");
  if (found) show(sheet, found);
  return found;
}

function pickRegion(region) {
  byId("complaint").textContent = "";
  show(sheet, { region });
  map.reveal(subject);
  byId("explorer").scrollIntoView({ block: "start" });
}

function search(event) {
  event.preventDefault();
  const place = parsePlace(byId("coordinates").value);
  const example = [(south + north) / 2, (west + east) / 2].map(x => x.toFixed(2)).join(", ");
  if (!place) byId("complaint").textContent = say("unreadable", { example });
  else if (pick(...place)) map.reveal(subject);
}

function point(at) {
  const cell = at && painted ? cellAt(at.lat, at.lng) : null, value = cell === null ? NaN : cellValue(painted, cell);
  byId("pointer").hidden = !Number.isFinite(value);
  if (Number.isFinite(value)) {
    byId("pointer").replaceChildren(data.regions[regionAt(at.lat, at.lng)] ?? placeName(at.lat, at.lng, 2),
      element("b", {}, `${shown(painted, value)} ${painted.unit}`));
  }
}

/** The cell with a value that lies nearest to the middle of the map. */
function centralSubject(first) {
  let best = 0, least = Infinity;
  const rows = grid.lat.length, columns = grid.lon.length;
  first.steps.forEach((step, cell) => {
    const distance = (Math.floor(cell / columns) - rows / 2) ** 2 + (cell % columns - columns / 2) ** 2;
    if (step != MISSING && distance < least) [best, least] = [cell, distance];
  });
  return { cell: best, at: centreOf(best) };
}

/** The address names what is shown, so that a view can be passed on as a link. */
async function showAddress() {
  const [layer, period, whom = ""] = location.hash.slice(1).split("/");
  const first = sheetOf(layer, period) ?? nearestSheet(layers[0]), place = parsePlace(whom);
  const region = data.regions.findIndex(name => `region=${encodeURIComponent(name)}` == whom);
  await unpacked([first]);
  await show(first, region >= 0 ? { region } : (place && subjectAt(...place)) ?? centralSubject(first));
}

byId("explorer").hidden = false;
byId("regions").hidden = !data.regions.length;
const map = createMap(pick, point);
addChoices("layers", layers.filter(layer => periodsOf(layer).length).map(layer => [layer, say(`layer_${layer}`)]),
  layer => show(nearestSheet(layer)));
addChoices("periods", [["year", say("year")], ...CALENDAR.map(month => [month, monthName(month, 3)])],
  period => show(sheetOf(sheet.layer, sheet.layer == "anomaly" ? `${byId("year").value}-${period}` : period)));
byId("year").append(...[...new Set(periodsOf("anomaly").map(period => period.slice(0, 4)))].map(year => new Option(year)));
byId("year").addEventListener("change", event => show(nearestSheet("anomaly", event.target.value)));
byId("search").addEventListener("submit", search);
byId("download").addEventListener("click", () => download(subject));
byId("more").addEventListener("click", () => { allRanked = !allRanked; painted = null; show(sheet); });
addEventListener("resize", () => painted && showLegend(painted));
addEventListener("hashchange", showAddress);
await showAddress();
