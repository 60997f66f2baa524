// The scrolling traces. They are drawn on a canvas, as no chart can be rebuilt 30 times a second.

import { $, look, setText } from "./dom.js";

const SHOWN_S = 4;
const CHANNEL_UV = 100;
const SCALES_UV = [5, 10, 20, 30, 50, 100, 200, 500, 1000];

let ring = null;
let page = 0;
let scaleUv = 20;
let scaledAt = -Infinity;

export function forgetSamples() {
  ring = null;
  scaledAt = -Infinity;
}

export function turnPage() {
  page += 1;
}

/** Take a frame: the first row's time, the rate and the width, and then the rows. */
export function addSamples(buffer) {
  const [firstS, rate, width] = new Float64Array(buffer, 0, 3);
  const values = new Float32Array(buffer, 24);
  const rows = values.length / width;
  if (!ring || Math.abs(firstS - ring.endS - 1 / rate) > 0.5 / rate) {
    const size = Math.round(SHOWN_S * rate);
    ring = { rate, width, size, next: 0, values: new Float32Array(size * width).fill(NaN) };
  }
  for (let row = 0; row < rows; row++) {
    ring.values.set(values.subarray(row * width, (row + 1) * width), ring.next * width);
    ring.next = (ring.next + 1) % ring.size;
  }
  ring.endS = firstS + (rows - 1) / rate;
}

/** A column from oldest to newest, as means of `step` rows, less its median. */
function column(at, step) {
  const count = Math.floor(ring.size / step);
  // The groups keep their place in the ring, or the trace would shimmer as it moves.
  const first = Math.ceil(ring.next / step) * step;
  const trace = new Float32Array(count - 1);
  for (let point = 0; point < trace.length; point++) {
    for (let row = first + point * step; row < first + (point + 1) * step; row++) {
      trace[point] += ring.values[(row % ring.size) * ring.width + at] / step;
    }
  }
  const middle = quantile(trace, 0.5);
  return trace.map((value) => value - middle);
}

function quantile(trace, share) {
  const some = trace.filter((value, at) => at % 4 === 0 && !Number.isNaN(value)).sort();
  return some[Math.floor(share * some.length)] ?? 0;
}

function prepare(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const [across, down] = [width, height].map((size) => Math.round(size * devicePixelRatio));
  if (canvas.width !== across || canvas.height !== down) {
    Object.assign(canvas, { width: across, height: down });
  }
  const pen = canvas.getContext("2d");
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, width, height);
  pen.font = `${0.88 * look.rem}px system-ui, sans-serif`;
  pen.lineJoin = "bevel";
  return { pen, width, height };
}

/** A line through values from -1 to 1. It is cut off at those, and broken where there is a gap. */
function stroke(pen, values, left, right, middle, reach, colour, thickness) {
  pen.beginPath();
  let isDown = false;
  values.forEach((value, at) => {
    const x = left + ((right - left) * at) / (values.length - 1);
    const y = middle - reach * Math.max(-1, Math.min(1, value));
    if (!Number.isNaN(value)) pen[isDown ? "lineTo" : "moveTo"](x, y);
    isDown = !Number.isNaN(value);
  });
  pen.strokeStyle = colour;
  pen.lineWidth = thickness;
  pen.stroke();
}

export function drawTarget(marks) {
  const { pen, width, height } = prepare($("target"));
  if (!ring) return;
  const trace = column(0, 2);
  if (ring.endS - scaledAt > 3 || scaledAt < SHOWN_S) {
    const usualUv = 3 * quantile(trace.map(Math.abs), 0.7);
    scaleUv = SCALES_UV.find((each) => each >= usualUv) ?? SCALES_UV.at(-1);
    scaledAt = ring.endS;
  }
  const right = width - 2 * look.rem;
  const xOf = (seconds) => right * (1 - (ring.endS - seconds) / SHOWN_S);
  const top = 1.2 * look.rem;
  const reach = (height - top) / 2;
  pen.fillStyle = look.line;
  for (let second = Math.ceil(ring.endS - SHOWN_S); second < ring.endS; second++) {
    pen.fillRect(xOf(second), top, 1, height);
  }
  stroke(pen, trace.map((uv) => uv / scaleUv), 0, right, top + reach, reach, look.ink, 1);
  for (const mark of marks) {
    if (mark.forecast) {
      const [phaseDeg, amplitudeUv, hz] = mark.forecast;
      const [from, to] = [xOf(mark.at_s - 1 / hz), xOf(mark.at_s + 1 / hz)];
      // The rhythm rides on slower waves, so it is drawn at the level of the cycle before.
      const cycle = [from, xOf(mark.at_s)].map((x) => Math.max(0, (trace.length * x) / right));
      const levelUv = quantile(trace.slice(...cycle), 0.5);
      const wave = Array.from({ length: 61 }, (_, at) =>
        (levelUv + amplitudeUv * Math.cos(2 * Math.PI * (at / 30 - 1 + phaseDeg / 360))) / scaleUv);
      stroke(pen, wave, from, to, top + reach, reach, look.accent, 3);
      continue;
    }
    const isPulse = mark.delivered && mark.kind !== "dry";
    pen.fillStyle = isPulse ? look.pulse : mark.delivered ? look.quiet : look.alarm;
    pen.fillRect(xOf(mark.at_s) - 1, 0, 2, mark.delivered ? height : top);
    const words = [mark.label, mark.kind === "pulse" ? "" : mark.kind].filter(Boolean);
    pen.fillText(words.join(", "), xOf(mark.at_s) + 6, 0.85 * look.rem);
  }
  pen.fillStyle = look.quiet;
  pen.fillText(`±${scaleUv} µV, ${SHOWN_S} s`, 0, height - 3);
}

export function drawChannels(names, states) {
  const { pen, width, height } = prepare($("channels"));
  const perPage = Math.max(1, Math.floor(height / look.rem - 0.5)); // so that no names overlap
  $("more").hidden = !ring || names.length <= perPage;
  setText($("channels-scale"), ring ? `${CHANNEL_UV} µV between lines, ${SHOWN_S} s` : "");
  if (!ring) return;
  const first = (page % Math.ceil(names.length / perPage)) * perPage;
  const spacing = height / (Math.min(names.length, perPage) + 0.5);
  names.slice(first, first + perPage).forEach((name, row) => {
    const middle = spacing * (row + 0.75);
    const isBad = (states[name] ?? "good") !== "good";
    const trace = column(1 + first + row, 4).map((uv) => uv / CHANNEL_UV);
    const colour = isBad ? look.pulse : look.ink;
    stroke(pen, trace, 3 * look.rem, width, middle, spacing, colour, 1);
    pen.fillStyle = isBad ? look.pulse : look.quiet;
    pen.fillText(name, 0, middle + 0.3 * look.rem, 2.8 * look.rem);
  });
}
