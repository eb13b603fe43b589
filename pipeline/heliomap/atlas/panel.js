// What the page says of one place or region, and the ranking of the regions.

const RANKED_AT_FIRST = 12;

/** The twelve sheets that stand beside this one: its layer's normals, or its year's anomalies. */
const monthsOf = sheet => CALENDAR.map(month => sheet.layer == "anomaly" ? `${sheet.period.slice(0, 4)}-${month}` : month)
  .map(period => sheetOf(sheet.layer, period));
const countOf = sheet => sheetOf("years", sheet.period == "year" ? "year" : sheet.period.slice(-2));
const spreadsOf = sheet => CALENDAR.map(month => sheet.layer == "irradiation" ? sheetOf("spread", month) : undefined);
const neededFor = sheet => [sheet, countOf(sheet), ...monthsOf(sheet), ...spreadsOf(sheet)];

function coverage(sheet, region) {
  const share = sheet.covered[region];
  return share > 0 && share < 99 ? say("covered", { share: say("percent", { value: share }) }) : "";
}

function showSubject(sheet, subject, choose) {
  const value = valueOf(sheet, subject), years = valueOf(countOf(sheet), subject);
  if ("region" in subject) {
    byId("name").textContent = data.regions[subject.region];
    byId("where").textContent = [say("region_mean"), coverage(sheet, subject.region)].filter(Boolean).join(", ");
  } else {
    byId("name").textContent = placeName(...centreOf(subject.cell));
    byId("where").textContent = data.regions[regionAt(...subject.at)] ?? "";
  }
  byId("value").textContent = Number.isFinite(value) ? shown(sheet, value) : say("no_value");
  byId("unit").textContent = Number.isFinite(value) ? sheet.unit : "";
  byId("support").textContent = sheet.layer == "years" ? "" : say("years_here", { years: shown(countOf(sheet), years || 0) });
  byId("what").textContent = sheet.title;
  const spreads = spreadsOf(sheet);
  const months = monthsOf(sheet).map((own, at) => ({
    month: CALENDAR[at], own, value: valueOf(own, subject), spread: valueOf(spreads[at], subject),
  }));
  showChart(sheet, months, choose);
  showTable(months);
}

function ticksFor(low, high, least) {
  const rough = Math.max((high - low) / 4, least), power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].find(factor => factor * power >= rough) * power;
  const first = Math.floor(low / step), last = Math.max(Math.ceil(high / step), first + 1);
  return Array.from({ length: last - first + 1 }, (_, at) => (first + at) * step);
}

function showChart(sheet, months, choose) {
  const known = months.filter(one => Number.isFinite(one.value)), sample = months.find(one => one.own).own;
  const ends = known.map(one => one.value + (one.spread || 0));
  const ticks = ticksFor(Math.min(0, ...ends), Math.max(0, ...ends), 10 ** -sample.decimals);
  const left = 28, width = 26, y = value => 140 - 132 * (value - ticks[0]) / (ticks.at(-1) - ticks[0]);
  const marks = ticks.flatMap(tick => [
    element("svg:path", { class: tick ? "grid" : "axis", d: `M${left} ${y(tick)}H340` }),
    element("svg:text", { x: left - 5, y: y(tick) + 3.5, class: "tick" }, number(tick, decimalsOf(ticks), sheet.layer == "anomaly")),
  ]);
  months.forEach(({ month, own, value, spread }, at) => {
    const x = left + width * (at + 0.5), state = own == sheet ? "chosen" : sheet.period == "year" ? "" : "other";
    const bar = element("svg:g", { class: `${state} ${sheet.layer} ${value < 0 ? "below" : ""}` },
      element("svg:text", { x, y: 155 }, monthName(month, 3)));
    if (Number.isFinite(value)) {
      bar.append(element("svg:title", {}, `${monthName(month)}: ${shown(own, value)} ${own.unit}`),
        element("svg:rect", { x: x - 9.5, width: 19, rx: 1.5, y: Math.min(y(0), y(value)), height: Math.abs(y(value) - y(0)) }));
      if (spread) bar.append(element("svg:path", { class: "whisker", d: `M${x} ${y(Math.max(value - spread, 0))}V${y(value + spread)}` }));
      bar.addEventListener("click", () => choose(own));
    }
    marks.push(bar);
  });
  byId("chart").replaceChildren(...marks);
  byId("caption").textContent = sample.label + (known.some(one => one.spread) ? `. ${say("whiskers")}` : "");
}

function showTable(months) {
  byId("table").replaceChildren(...months.map(({ month, own, value, spread }) => element("tr", {},
    element("th", { scope: "row" }, monthName(month)),
    element("td", {}, shown(own, value) + (Number.isFinite(spread) ? ` ± ${number(spread, own.decimals)}` : "")),
    element("td", {}, Number.isFinite(value) ? own.unit : ""))));
}

/** As in heliomap's own tables, text that a spreadsheet would run gets an apostrophe. */
const csvCell = text => `"${text.replace(/^(?=[=+\-@\t\r])/, "'").replaceAll('"', '""')}"`;

async function download(subject) {
  if ("cell" in subject) await unpacked(data.sheets);
  const place = "cell" in subject ? centreOf(subject.cell) : [csvCell(data.regions[subject.region])];
  const columns = [...new Set(data.sheets.map(sheet => sheet.column))].sort();
  const rows = [["cell" in subject ? "lat,lon" : "region", "period", ...columns]];
  for (const period of new Set(data.sheets.map(sheet => sheet.period))) {
    rows.push([...place, period, ...columns.map(column => {
      const sheet = data.sheets.find(one => one.period == period && one.column == column), value = valueOf(sheet, subject);
      return Number.isFinite(value) ? value.toFixed(decimalsFor(sheet, value)) : "";
    })]);
  }
  const name = "cell" in subject ? place.join("_") : data.regions[subject.region].replace(/[^\p{L}\p{N}]+/gu, "_").slice(0, 60);
  const href = URL.createObjectURL(new Blob(rows.map(row => `${row}\n`), { type: "text/csv;charset=utf-8" }));
  element("a", { href, download: `atlas_${data.simulated ? "simulated_" : ""}${name}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

function showRanking(sheet, all, choose) {
  const ranked = data.regions.map((name, region) => ({ name, region, value: sheet.regions[region] ?? NaN }))
    .sort((a, b) => Number.isNaN(a.value) - Number.isNaN(b.value) || b.value - a.value || 0);
  const values = ranked.map(one => one.value).filter(Number.isFinite), low = values.at(-1), span = values[0] - low;
  byId("ranked-by").textContent = `${sheet.title} (${sheet.unit})`;
  byId("ranking").replaceChildren(...ranked.slice(0, all ? undefined : RANKED_AT_FIRST).map(({ name, region, value }) => {
    const known = Number.isFinite(value), style = `left:${span ? 100 * (value - low) / span : 50}%;background:${colourOf(sheet, value)}`;
    const row = element("button", { type: "button", "data-region": region },
      element("small", {}, known ? String(values.indexOf(value) + 1) : ""),
      element("span", {}, element("bdi", {}, name), element("em", {}, known ? coverage(sheet, region) : "")),
      element("u", {}, known ? element("i", { style }) : ""),
      element("b", {}, shown(sheet, value)));
    row.addEventListener("click", () => choose(region));
    return element("li", {}, row);
  }));
  byId("more").hidden = ranked.length <= RANKED_AT_FIRST;
  byId("more").textContent = say(all ? "show_fewer" : "show_all", { total: ranked.length });
  byId("more").setAttribute("aria-expanded", all);
}
