// The page's viewer. report/viewer.py makes its markup and data, and report/packed_spectra.py packs the spectra.
"use strict";

const COLOURS = { hsi: "#8b97a1", reference: "#1c2126", fused: "#d32f2f" }; // in the order of drawing
const MARGIN = { left: 54, right: 16, top: 10, bottom: 40 }; // around the plot, in CSS pixels
const TICK_SPACING = { x: 70, y: 50 }; // CSS pixels, at least
const CLICK_SLACK = 4; // CSS pixels; a press on the divider that moves less is a click on the pixel under it
const ARROWS = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("spectra").textContent);
const stage = byId("stage");
const controls = document.querySelector(".controls");
const chosen = (name) => controls.elements[name].value;
const currentView = () => data.views[chosen("view")];

let place = null; // the chosen pixel, as indices into the current view's rows and columns

// Spectra

async function inflate(base64) {
  const bytes = Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function unpack(series) {
  series.axes = new Float32Array((await inflate(series.axes)).buffer);
  series.missing = await inflate(series.missing);
  const planes = await inflate(series.coefficients);
  const count = planes.length / 2;
  series.coefficients = Int16Array.from({ length: count }, (_, i) => planes[i] | (planes[count + i] << 8));
}

/** One value per band, NaN where there is no data. */
function spectrumAt(series, { row, column }) {
  const bands = data.axis.positions.length;
  const pixels = series.height * series.width;
  const pixel = series.rows[row] * series.width + series.columns[column];
  return data.axis.positions.map((_, band) => {
    const bit = band * pixels + pixel;
    if (series.missing[bit >> 3] & (128 >> (bit & 7))) return NaN;
    let value = 0;
    for (let axis = 0; axis < series.axes.length / bands; axis++) {
      value += series.axes[axis * bands + band] * series.coefficients[axis * pixels + pixel];
    }
    return value;
  });
}

// The plot

function draw(name, attributes, text = "") {
  const plot = byId("spectrum");
  const element = document.createElementNS(plot.namespaceURI, name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.textContent = text;
  plot.append(element);
}

/** Maps the range of `values` onto the pixels from `start` to `end`, with round ticks. */
function linearScale(values, start, end, spacing) {
  const low = Math.min(...values);
  const span = Math.max(...values) - low || 1;
  const least = (span * spacing) / Math.abs(end - start);
  const power = 10 ** Math.floor(Math.log10(least));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= least);
  const ticks = [];
  for (let count = Math.ceil(low / step); count * step <= low + span; count++) {
    ticks.push(Number((count * step).toPrecision(6)));
  }
  return { ticks, at: (value) => start + ((value - low) / span) * (end - start) };
}

function tickLabel(value) {
  const isLong = String(value).length > 6;
  return isLong ? value.toExponential() : String(value);
}

/** An SVG path that lifts the pen at gaps. A lone band is a dot. */
function linePath(spectrum, x, y) {
  let path = "";
  for (const run of data.axis.runs) {
    let isDown = false;
    for (const band of run) {
      const hasValue = Number.isFinite(spectrum[band]);
      if (hasValue) {
        const point = `${x.at(data.axis.positions[band]).toFixed(1)} ${y.at(spectrum[band]).toFixed(1)}`;
        path += isDown ? `L${point}` : `M${point}h0`;
      }
      isDown = hasValue;
    }
  }
  return path;
}

function plotSpectra(spectra) {
  byId("spectrum").replaceChildren();
  byId("series").replaceChildren();
  const bands = data.axis.runs.flat();
  const values = Object.values(spectra).flatMap((spectrum) => bands.map((band) => spectrum[band]));
  if (!values.some(Number.isFinite)) return;

  const { width, height } = byId("spectrum").getBoundingClientRect();
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const x = linearScale(bands.map((band) => data.axis.positions[band]), MARGIN.left, right, TICK_SPACING.x);
  const y = linearScale([0, ...values.filter(Number.isFinite)], bottom, MARGIN.top, TICK_SPACING.y);
  for (const tick of x.ticks) {
    draw("line", { x1: x.at(tick), x2: x.at(tick), y1: MARGIN.top, y2: bottom });
    draw("text", { x: x.at(tick), y: bottom + 16, "text-anchor": "middle" }, tickLabel(tick));
  }
  for (const tick of y.ticks) {
    draw("line", { x1: MARGIN.left, x2: right, y1: y.at(tick), y2: y.at(tick) });
    draw("text", { x: MARGIN.left - 6, y: y.at(tick) + 4, "text-anchor": "end" }, tickLabel(tick));
  }
  draw("text", { x: (MARGIN.left + right) / 2, y: height - 5, "text-anchor": "middle" }, data.axis.label);
  for (const [name, spectrum] of Object.entries(spectra)) {
    draw("path", { d: linePath(spectrum, x, y), stroke: COLOURS[name], "data-series": name });
    addKey(name);
  }
}

function addKey(name) {
  const key = document.createElement("span");
  const swatch = key.appendChild(document.createElement("span"));
  swatch.className = "swatch";
  swatch.style.background = COLOURS[name];
  key.append(name === "hsi" ? "HSI, the coarse pixel" : data.names[name]);
  byId("series").append(key);
}

// The chosen pixel

function showPixel() {
  const view = currentView();
  const [row, column] = [view.rows[place.row], view.columns[place.column]];
  const marker = byId("marker");
  marker.hidden = false;
  marker.style.top = `${(100 * (row + 0.5 - view.top)) / view.height}%`;
  marker.style.left = `${(100 * (column + 0.5 - view.left)) / view.width}%`;

  const spectra = {};
  for (const name of Object.keys(COLOURS).filter((name) => name in view.series)) {
    const spectrum = spectrumAt(view.series[name], place);
    if (spectrum.some(Number.isFinite)) spectra[name] = spectrum;
  }
  byId("pixel").textContent = `Row ${row}, column ${column}: ${spectra.fused ? "stored values" : "no result"}`;
  plotSpectra(spectra);
}

function nearest(values, target) {
  const distances = values.map((value) => Math.abs(value + 0.5 - target));
  return distances.indexOf(Math.min(...distances));
}

/** `down` and `across` are shares of the picture. */
function choosePixel(down, across) {
  const view = currentView();
  place = {
    row: nearest(view.rows, view.top + down * view.height),
    column: nearest(view.columns, view.left + across * view.width),
  };
  showPixel();
}

/** The first pixel with data from a place clear of the divider, so that the plot does not start empty. */
function chooseFirstPixel() {
  choosePixel(0.5, 0.7);
  const { rows, columns, series } = currentView();
  const start = place.row * columns.length + place.column;
  for (let step = 0; step < rows.length * columns.length; step++) {
    const index = (start + step) % (rows.length * columns.length);
    const candidate = { row: Math.floor(index / columns.length), column: index % columns.length };
    if (spectrumAt(series.fused, candidate).some(Number.isFinite)) {
      place = candidate;
      break;
    }
  }
  showPixel();
}

function stepPixel(event) {
  if (!(event.key in ARROWS)) return;
  event.preventDefault();
  const [down, across] = ARROWS[event.key];
  const { rows, columns } = currentView();
  place = { row: clamp(place.row + down, rows.length - 1), column: clamp(place.column + across, columns.length - 1) };
  showPixel();
}

// The pictures

const clamp = (value, most) => Math.min(Math.max(value, 0), most);

function pointerShares(event) {
  const box = stage.getBoundingClientRect();
  return { down: (event.clientY - box.top) / box.height, across: (event.clientX - box.left) / box.width };
}

function showPictures() {
  for (const picture of stage.querySelectorAll("img")) {
    const { view, colour, layer } = picture.dataset;
    const isWanted = layer === "fused" || layer === chosen("left");
    picture.hidden = !(isWanted && view === chosen("view") && colour === chosen("colour"));
  }
  stage.style.setProperty("--aspect", currentView().width / currentView().height);
  byId("left-name").textContent = data.names[chosen("left")];
}

function swipeTo(percent) {
  byId("swipe").value = percent;
  stage.style.setProperty("--swipe", `${percent}%`);
}

function enableSwipe() {
  const divider = byId("divider");
  let pressedAt = 0;
  let hasMoved = false;
  divider.addEventListener("pointerdown", (event) => {
    divider.setPointerCapture(event.pointerId);
    [pressedAt, hasMoved] = [event.clientX, false];
  });
  divider.addEventListener("pointermove", (event) => {
    if (!divider.hasPointerCapture(event.pointerId)) return;
    hasMoved ||= Math.abs(event.clientX - pressedAt) > CLICK_SLACK;
    if (hasMoved) swipeTo(clamp(100 * pointerShares(event).across, 100));
  });
  divider.addEventListener("click", (event) => hasMoved && event.stopPropagation());
  byId("swipe").addEventListener("input", (event) => swipeTo(event.target.value));
  controls.addEventListener("change", showPictures);
  // A browser may restore the controls when the page is reloaded.
  swipeTo(byId("swipe").value);
  showPictures();
}

async function enableSpectra() {
  await Promise.all(Object.values(data.views).flatMap((view) => Object.values(view.series).map(unpack)));
  stage.addEventListener("click", (event) => {
    const { down, across } = pointerShares(event);
    choosePixel(down, across);
  });
  stage.addEventListener("keydown", stepPixel);
  controls.addEventListener("change", (event) => event.target.name === "view" && chooseFirstPixel());
  window.addEventListener("resize", showPixel);
  chooseFirstPixel();
}

enableSwipe();
enableSpectra().catch((error) => {
  byId("pixel").textContent = "This browser cannot unpack the spectra. Any from 2023 or later can.";
  throw error;
});
