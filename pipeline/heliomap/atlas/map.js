// The map and its legend.

const whole = L.latLngBounds([south, west], [north, east]);
// Degrees of longitude shrink by the cosine of the middle latitude. The country keeps its shape,
// and the cells stay rectangles, so that a map is one picture with a dot for each cell.
const shrink = Math.cos((south + north) / 2 * Math.PI / 180);
const crs = L.extend({}, L.CRS.EPSG4326, { transformation: new L.Transformation(shrink / 180, 1, -1 / 180, 0.5), wrapLng: undefined });

function createMap(pick, point) {
  byId("map").style.aspectRatio = (east - west) * shrink / (north - south);
  const still = matchMedia("(prefers-reduced-motion: reduce)").matches;
  const [left, bottom, right, top] = data.lines.bounds, around = [[bottom, left], [top, right]];
  const map = L.map("map", {
    crs, zoomSnap: 0, zoomControl: false, attributionControl: false, scrollWheelZoom: false,
    zoomAnimation: !still, maxBounds: around, maxBoundsViscosity: 1,
  });
  const fit = () => {
    map.setMinZoom(-5).setMaxZoom(30).fitBounds(whole.pad(data.masked ? 0.02 : 0), { animate: false });
    map.setMinZoom(map.getZoom()).setMaxZoom(Math.max(map.getZoom() + 2, Math.log2(40 / grid.step * 180 / 256)));
  };
  fit();
  map.on("resize", fit);
  // The wheel scrolls the page until the map is in use.
  map.on("focus", () => map.scrollWheelZoom.enable()).on("blur", () => map.scrollWheelZoom.disable());
  map.on("click", event => pick(event.latlng.lat, event.latlng.lng));
  map.on("keypress", ({ originalEvent: key }) => {
    if (key.key == "Enter" && key.target == map.getContainer()) pick(map.getCenter().lat, map.getCenter().lng);
  });
  // Leaflet takes the focus at a tap too, and the cross at the centre is for the keyboard alone.
  for (const type of ["keyup", "pointerdown"]) addEventListener(type, () => byId("map").classList.toggle("keyed", type == "keyup"));
  map.on("mousemove", event => point(event.latlng)).on("mouseout", () => point(null));
  addControls(map, fit);

  const canvas = element("canvas", { width: grid.lon.length, height: grid.lat.length, class: "cells" });
  const reach = [[south, west], [south + grid.lat.length * grid.step, west + grid.lon.length * grid.step]];
  map.createPane("ground").style.zIndex = 200;
  map.createPane("cells").style.zIndex = 300;
  L.svgOverlay(canvas, reach, { pane: "cells" }).addTo(map);
  if (data.masked) clipToRegions(canvas, reach);
  addLines(map, L.rectangle(around).getLatLngs());
  const pin = L.marker([0, 0], { icon: L.divIcon({ className: "pin", iconSize: [16, 16] }), interactive: false, keyboard: false });
  const outline = L.polygon([], { color: "#111820", weight: 2.5, fill: false, interactive: false }).addTo(map);

  return {
    paint: sheet => paint(canvas, sheet),
    mark(subject) {
      outline.setLatLngs(outlines[subject.region] ?? []);
      "cell" in subject ? pin.setLatLng(centreOf(subject.cell)).addTo(map) : pin.remove();
    },
    reveal(subject) {
      const points = "cell" in subject ? [centreOf(subject.cell)] : outlines[subject.region].flat();
      const bounds = L.latLngBounds(points);
      if (points.length && !map.getBounds().contains(bounds)) map.panTo(bounds.getCenter());
    },
  };
}

function addControls(map, fit) {
  byId("zoom-in").addEventListener("click", () => map.zoomIn());
  byId("zoom-out").addEventListener("click", () => map.zoomOut());
  byId("whole-map").addEventListener("click", fit);
  L.control.scale({ imperial: false, maxWidth: 120 }).addTo(map);
}

/** A mask keeps every cell that a region touches, which would give the country a stepped edge. */
function clipToRegions(canvas, [[bottom, left], [top, right]]) {
  const point = ([lat, lon]) => `${((lon - left) / (right - left)).toFixed(5)} ${((top - lat) / (top - bottom)).toFixed(5)}`;
  byId("mask").append(...outlines.map(rings => element("svg:path", {
    "clip-rule": "evenodd", d: rings.map(ring => `M${ring.map(point).join("L")}Z`).join(""),
  })));
  canvas.style.clipPath = "url(#mask)";
}

function addLines(map, frame) {
  const draw = (shape, lines, style) => shape(lines, { interactive: false, smoothFactor: 0.5, ...style }).addTo(map);
  const ground = L.canvas({ pane: "ground" }), renderer = L.canvas(), ink = { renderer, color: "#1c2430" };
  const land = unpackLines(data.lines.land);
  draw(L.polygon, land, { renderer: ground, stroke: false, fillColor: "#eeede8", fillOpacity: 1 });
  draw(L.polygon, [...frame, ...land], { renderer, stroke: false, fillColor: "#fff", fillOpacity: 0.5 });
  draw(L.polyline, unpackLines(data.lines.shores), { ...ink, weight: 0.7, opacity: data.masked ? 0.35 : 0.65 });
  draw(L.polyline, unpackLines(data.lines.borders), { ...ink, weight: 0.9, opacity: 0.6, dashArray: "4 2.5" });
  draw(L.polyline, outlines.flat(), { ...ink, weight: 0.6, opacity: 0.45 });
}

function paint(canvas, sheet) {
  const { width, height } = canvas, image = new ImageData(width, height), scale = 10 ** sheet.decimals;
  for (let row = 0, cell = 0; row < height; row++) {
    for (let column = 0, at = (height - 1 - row) * width * 4; column < width; column++, cell++, at += 4) {
      if (sheet.steps[cell] == MISSING) continue;
      const colour = sheet.colours[classOf(sheet, sheet.steps[cell] / scale)];
      for (let part = 0; part < 3; part++) image.data[at + part] = colour[part];
      image.data[at + 3] = 255;
    }
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
}

/** Amounts are named at the edges of their classes, and counts in the middle. */
function showLegend(sheet) {
  const counts = sheet.layer == "years", signed = sheet.layer == "anomaly";
  const marks = counts ? sheet.colours.map((_, rank) => rank + 1) : sheet.edges, decimals = decimalsOf(marks);
  const every = Math.ceil(marks.length * 46 / byId("legend").clientWidth), anchor = Math.max(marks.indexOf(0), 0);
  byId("legend").className = counts ? "counts" : "amounts";
  byId("legend").replaceChildren(...sheet.colours.map((colour, rank) => {
    const named = rank < marks.length && (rank - anchor) % every == 0;
    return element("span", {}, element("i", { style: `background:rgb(${colour})` }),
      named ? element("small", {}, number(marks[rank], decimals, signed)) : "");
  }));
}
