// The charts, by Plotly. It reads markup in its labels, so it is given no name of a user's
// but those of conditions and blocks, which can hold none.

import { $, element, look, setOptions, setText } from "./dom.js";

const DASHES = ["solid", "solid", "dot", "dash"];
const dashOf = (at) => DASHES[at % DASHES.length];

function draw(id, traces, layout = {}) {
  const box = $(id);
  if (!box.clientHeight) return;
  if (!traces.length) return Plotly.purge(box);
  const axis = { gridcolor: look.line, zerolinecolor: look.line, nticks: 5 };
  Plotly.react(box, traces, {
    width: box.clientWidth,
    height: box.clientHeight,
    margin: { l: 2.6 * look.rem, r: look.rem, t: 0.4 * look.rem, b: 1.5 * look.rem },
    font: { family: "system-ui, sans-serif", size: 0.82 * look.rem, color: look.quiet },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    showlegend: false,
    ...layout,
    xaxis: { ...axis, ...layout.xaxis },
    yaxis: { ...axis, ...layout.yaxis },
  }, { staticPlot: true });
}

const line = (x, y, color, more = {}) => ({ x, y, mode: "lines", line: { color, width: 2.5, ...more } });

/** As many ticks at round times as the chart has room for. Only the last has the unit. */
function inMs(id, times) {
  if (!times) return {};
  const [first, last] = [times[0], times.at(-1)];
  const room = Math.max(1, ($(id).clientWidth / look.rem - 3.6) / 3.3);
  const step = [10, 20, 50, 100, 200, 500, 1000, 2000].find((each) => (last - first) / each <= room) ?? 5000;
  const tickvals = [];
  for (let ms = Math.ceil(first / step) * step; ms < last; ms += step) tickvals.push(ms);
  const ticktext = tickvals.map((ms) => `${ms}${ms === tickvals.at(-1) ? " ms" : ""}`.replace("-", "−"));
  return { xaxis: { tickvals, ticktext, tickangle: 0 } };
}

/** Ticks at whole numbers, for a chart by pulse or train. */
const counting = (numbers) => ({ dtick: Math.ceil((numbers.at(-1) - numbers[0] + 1) / 4) || 1 });

export function drawSpectrum(spectrum) {
  const peak = spectrum?.peak;
  const found = peak ? `peak at ${peak[0].toFixed(1)} Hz, ${peak[1].toFixed(0)} dB high` : "no clear peak";
  setText($("peak"), spectrum ? found : "of the target signal, in dB");
  if (!spectrum) return draw("spectrum", []);
  const upright = (x0, x1, more) => ({ type: "rect", yref: "paper", y0: 0, y1: 1, x0, x1, ...more });
  const shapes = [upright(...spectrum.band_hz, { fillcolor: look.accent, opacity: 0.12, line: { width: 0 } })];
  if (peak) shapes.push(upright(peak[0], peak[0], { line: { color: look.pulse, width: 2 } }));
  draw("spectrum", [line(spectrum.hz, spectrum.db, look.accent)], { shapes, xaxis: { ticksuffix: " Hz" } });
}

/** The charts by condition, as steps, so that the traces can move on between them. */
export function responseSteps(responses, emptyText) {
  const conditions = responses?.conditions ?? [];
  const means = (times, key) => conditions.flatMap((each, at) =>
    each[key].length ? [line(responses[times], each[key], look.series[at], { dash: dashOf(at) })] : []);
  return {
    legend: () => drawLegend(conditions, responses?.left_out, emptyText),
    before: () => draw("before-pulse", means("before_ms", "before"), inMs("before-pulse", responses?.before_ms)),
    phases: () => drawPhases(conditions),
  };
}

function drawLegend(conditions, leftOut, emptyText) {
  const entries = conditions.flatMap((each, at) => {
    const key = element("i");
    key.style.borderTopColor = look.series[at];
    key.style.borderTopStyle = { solid: "solid", dot: "dotted", dash: "dashed" }[dashOf(at)];
    return [key, `${each.name} (${each.count})`];
  });
  if (leftOut) entries.push(`, and ${leftOut} left out`);
  $("legend").replaceChildren(...(entries.length ? entries : [emptyText]));
}

function drawPhases(conditions) {
  const roses = conditions.map(({ phases }, at) => ({
    type: "barpolar",
    r: phases,
    theta: phases.map((_, bin) => (360 * bin) / phases.length),
    marker: { color: look.series[at], line: { width: 0 } },
  }));
  draw("phases", roses, {
    margin: { l: 3.2 * look.rem, r: 2.6 * look.rem, t: 1.5 * look.rem, b: 1.5 * look.rem },
    polar: {
      bgcolor: "rgba(0,0,0,0)",
      radialaxis: { visible: false },
      angularaxis: {
        tickvals: [0, 90, 180, 270],
        ticktext: ["peak", "falling", "trough", "rising"],
        gridcolor: look.line,
        linecolor: look.line,
      },
    },
  });
}

export function drawSweeps(topic) {
  if (!topic) return draw("sweeps", []);
  setOptions($("muscle"), topic.muscles);
  const traces = topic.sweeps.map((sweep, at) => {
    const isNewest = at === topic.sweeps.length - 1;
    const uv = sweep[$("muscle").selectedIndex];
    return line(topic.ms, uv, isNewest ? look.accent : look.quiet, { width: isNewest ? 2.5 : 1 });
  });
  draw("sweeps", traces, inMs("sweeps", topic.ms));
}

/** The electrode nearest to the coil in bold, and the window of the early response shaded. */
export function drawEvoked(topic) {
  setText($("evoked-channels"), topic?.channels ? `µV, ${topic.channels[0]} in bold` : "");
  if (!topic?.traces) return draw("evoked", []);
  const traces = topic.traces.map((uv, at) => line(topic.ms, uv, at ? look.quiet : look.accent, { width: at ? 1 : 2.5 }));
  const [x0, x1] = topic.early_ms;
  const early = { type: "rect", yref: "paper", y0: 0, y1: 1, x0, x1, fillcolor: look.accent, opacity: 0.12, line: { width: 0 } };
  draw("evoked", traces.reverse(), { ...inMs("evoked", topic.ms), shapes: [early] });
}

/** A threshold's track, a curve, or sizes with their intervals. An open point had no response. */
export function drawResult(id, result) {
  if (!result) return draw(id, []);
  const { points, curve, estimate } = result;
  const all = (key) => points.map((each) => each[key]);
  const traces = [{
    ...line(all("x"), all("y"), look.line),
    mode: result.kind === "threshold" ? "lines+markers" : "markers",
    marker: { color: look.accent, size: 9, symbol: all("filled").map((filled) => (filled ? "circle" : "circle-open")) },
    error_y: {
      array: points.map(({ y, high }) => (high ?? y) - y),
      arrayminus: points.map(({ y, low }) => y - (low ?? y)),
      color: look.accent,
      width: 0,
    },
  }];
  if (curve) traces.push(line(...curve, look.pulse));
  const level = (y0, y1, more) => ({ type: "rect", xref: "paper", x0: 0, x1: 1, y0, y1, ...more });
  const shapes = !estimate ? [] : [
    level(estimate[1], estimate[2], { fillcolor: look.pulse, opacity: 0.15, line: { width: 0 } }),
    level(estimate[0], estimate[0], { line: { color: look.pulse, width: 2 } }),
  ];
  const xaxis = { automargin: true, ticksuffix: { recruitment: " %", phase: "°" }[result.kind] };
  if (result.kind === "threshold") Object.assign(xaxis, counting(all("x")));
  if (result.kind === "conditions") Object.assign(xaxis, { tickvals: all("x"), ticktext: all("label"), range: [-0.5, points.length - 0.5], zeroline: false });
  const yaxis = { automargin: true, ticksuffix: result.kind === "threshold" ? " %" : " µV" };
  if (result.is_log && points.length) {
    const [least, most] = [Math.min(...all("y")) / 3, Math.max(...all("y")) * 3];
    const steps = most / least > 100 ? [1] : [1, 3];
    const tickvals = [1, 10, 100, 1000, 10000].flatMap((power) => steps.map((step) => step * power));
    Object.assign(yaxis, { type: "log", range: [least, most].map(Math.log10), tickvals });
  }
  draw(id, traces, { shapes, xaxis, yaxis });
}

/** A result, or one value for each train. A filled point is a train that had a `response`. */
export function drawValues(values, results = []) {
  if (!values) return draw("values", []);
  setOptions($("value"), [...new Set(results.map((each) => each.title)), ...Object.keys(values)]);
  if (!$("value").dataset.chosen) $("value").value = results[0]?.title ?? Object.keys(values).find((name) => name !== "intensity_pct");
  const result = results.findLast((each) => each.title === $("value").value);
  if (result) return drawResult("values", result);
  const points = values[$("value").value];
  const responses = new Map(values.response ?? []);
  const symbol = points.map(([train]) => (responses.get(train) === 0 ? "circle-open" : "circle"));
  draw("values", [{
    ...line(points.map(([train]) => train), points.map(([, value]) => value), look.line),
    mode: "lines+markers",
    marker: { color: look.accent, size: 9, symbol },
  }], { xaxis: counting(points.map(([train]) => train)) });
}
