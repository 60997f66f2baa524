// Before a run and after it: the form with its dose, the summary, and the earlier runs.

import { $, clock, element, setOptions, setText } from "./dom.js";

const fields = $("form").elements;
const NUMBERS = ["motor_threshold_pct", "max_output_pct", "intensity_pct_mt", "target_phase_deg", "trains", "calibration_s"];
const OF_A_PERSON = {
  motor_threshold_pct: "the threshold",
  threshold_run: "the threshold's run",
  max_output_pct: "the ceiling",
  intensity_pct_mt: "the intensity",
  target_phase_deg: "the target phase",
  arm: "the tick to fire",
  somebody_else: "“somebody else”",
};
const MOST_LISTED = 100;

const isStudy = () => document.body.classList.contains("study");
const personField = () => fields[isStudy() ? "enrolled" : "person"];
export const personCode = () => personField().value.normalize().trim();

/** Numbers go as they were typed, and the server reads or refuses them. */
export function readForm() {
  const form = { rig: fields.rig.value, protocol: fields.protocol.value, person: personCode() };
  form.arm = fields.arm.checked && !$("arm").hidden;
  form.somebody_else = fields.somebody_else.checked && !$("other").hidden;
  form.threshold_run = fields.threshold_run.value || null;
  for (const name of NUMBERS) form[name] = fields[name].value;
  return form;
}

let dosedPerson = null;

export function noteStart() {
  dosedPerson = personCode();
  setText($("cleared"), "");
}

/** After a reload, the form is as it was last started. Only a run under way keeps its tick. */
export function restoreForm(form, isUnderWay) {
  for (const name of ["rig", "protocol", "threshold_run", ...NUMBERS]) fields[name].value = form[name] ?? "";
  personField().value = form.person ?? "";
  fields.arm.checked = Boolean(form.arm) && isUnderWay;
  noteStart();
}

/** A study has kept the threshold by which pulses were given, and would take it for a new one. */
export function forgetUsedThreshold() {
  if (isStudy()) fields.motor_threshold_pct.value = "";
}

/** One person's values, and the tick that lets pulses come, must not pass to the next person. */
export function clearForNextPerson() {
  if (dosedPerson === null || personCode() === dosedPerson) return;
  dosedPerson = isStudy() ? personCode() : null;
  const cleared = [];
  for (const [name, words] of Object.entries(OF_A_PERSON)) {
    const [key, empty] = fields[name].type === "checkbox" ? ["checked", false] : ["value", ""];
    if (fields[name][key]) cleared.push(words);
    fields[name][key] = empty;
  }
  setText($("cleared"), cleared.length ? `For the new person, cleared: ${cleared.join(", ")}.` : "");
}

export function rigIsSimulated(choices) {
  return new Map(choices?.rigs).get(fields.rig.value);
}

export function showChoices(choices) {
  $("form").hidden = !choices;
  $("before").style.gridTemplateColumns = choices ? "" : "1fr 21rem";
  if (!choices) return;
  const isFirst = !fields.rig.options.length;
  setOptions(fields.rig, choices.rigs.map(([name]) => name));
  setOptions(fields.protocol, choices.protocols.map(([name]) => name));
  // A rehearsal is cut short, but a lab's own rig gets nothing that its operator did not type.
  if (isFirst && choices.rigs.every(([, simulated]) => simulated)) fields.calibration_s.value = 20;
  setText($("about"), choices.study?.headline ?? new Map(choices.protocols).get(fields.protocol.value));
  $("arm").hidden = $("other").hidden = rigIsSimulated(choices);
  fields.target_phase_deg.disabled = choices.blinded;
  if (choices.blinded) fields.target_phase_deg.placeholder = "blinded";
}

/** A study's people, in the form and beside the results. Nobody is chosen until the operator does. */
export function showStudy(choices, choose) {
  const study = choices?.study;
  document.body.classList.toggle("study", Boolean(study));
  if (!study) return;
  dosedPerson ??= "";
  const codes = study.people.map((row) => row.Person);
  setOptions(fields.enrolled, ["", ...codes], ["", ...study.people.map((row) => `${row.Person}: ${row.Next}`)]);
  fields.motor_threshold_pct.placeholder = "the person's";
  $("calibration").hidden = !choices.rigs[0][1];
  setText($("study-headline"), study.headline);
  setText($("study-problems"), study.problems.join("\n"));
  const table = element("table");
  table.insertRow().append(...Object.keys(study.people[0] ?? {}).map((heading) => element("th", heading)));
  for (const { Person: code, ...facts } of study.people) {
    const button = element("button", code);
    button.title = code;
    button.onclick = () => {
      fields.enrolled.value = code;
      choose();
    };
    const row = table.insertRow();
    row.insertCell().append(button);
    row.append(...Object.values(facts).map((text) => element("td", text)));
  }
  $("people").replaceChildren(table);
}

export function showPreview(preview) {
  const heading = !preview ? "Working out the dose…" : preview.refusal ? "Refused" : `About ${clock(preview.duration_s)} min, with the rests`;
  const warnings = [...preview?.warnings ?? [], ...preview?.caveats ?? []];
  const lines = preview?.refusal ?? preview?.lines.filter((line) => !warnings.includes(line)).join("\n") ?? "";
  $("plan").replaceChildren(...warnings.map((text) => element("p", text, "warning")), element("b", heading), lines);
  $("plan").classList.toggle("refused", Boolean(preview?.refusal));
}

let openKey = null;

export function showSummary(summary, base) {
  const isRun = summary && !summary.refusal;
  const who = summary?.person ? ` for ${summary.person}` : "";
  setText($("outcome"), isRun ? `${summary.outcome[1]}: ${summary.protocol} on ${summary.rig}${who}` : "No run is open");
  $("outcome").className = isRun ? summary.outcome[0] : "";
  setText($("reason"), summary?.refusal ?? summary?.reason ?? "");
  const rows = isRun ? [...summary.rows] : [];
  if (isRun) rows.splice(-1, 0, ["Length", `${clock(summary.duration_s)} min`]);
  $("rows").replaceChildren(...rows.flatMap(([name, value]) => [element("dt", name), element("dd", value)]));
  $("result").hidden = !summary?.results?.[0]?.points.length;
  $("report").hidden = !summary?.has_report;
  if (isRun) $("report").href = new URL(`report/${encodeURIComponent(summary.key)}`, base);
  openKey = summary?.key;
  for (const button of $("runs").children) button.ariaCurrent = String(button.value === openKey);
}

const whenOf = (run) => run.started?.slice(0, 16).replace("T", " ");

function showThresholds(runs) {
  const hunts = runs.filter((run) => run.threshold_pct != null);
  const labels = hunts.map((run) => [`${run.threshold_pct} %`, run.person, whenOf(run)].filter(Boolean).join(" · "));
  setOptions(fields.threshold_run, ["", ...hunts.map((run) => run.key)], ["None", ...labels]);
  $("hunts").hidden = !hunts.length;
}

function wordsOf(run) {
  const title = [[run.protocol ?? run.key, run.person].filter(Boolean).join(" for "), run.step].filter(Boolean).join(", ");
  const outcome = run.outcome ?? (run.status === "live" ? "Under way" : "Cannot be read");
  const given = run.pulses != null && (run.dry ? `dry, ${run.pulses} triggers` : `${run.pulses} pulses`);
  return [title, [whenOf(run), outcome, given, run.threshold_pct && `threshold ${run.threshold_pct} %`].filter(Boolean).join(" · ")];
}

/** Each word must be there. "session 3" is one word, and finds neither session 30 nor 3 pulses. */
function matches(run, wanted) {
  const text = wordsOf(run).join(" ").toLowerCase();
  return (wanted.toLowerCase().match(/session\s*\d+|\S+/g) ?? []).every((word) => {
    const session = word.match(/^session\s*(\d+)$/);
    return session ? run.step === `session ${Number(session[1])}` : text.includes(word);
  });
}

export function showRuns(runs, open) {
  showThresholds(runs);
  const found = runs.filter((run) => matches(run, $("find").value.normalize()));
  $("runs").replaceChildren(...found.slice(0, MOST_LISTED).map((run) => {
    const [title, facts] = wordsOf(run);
    const button = element("button", title);
    button.append(element("span", facts, "quiet"));
    button.value = run.key;
    button.disabled = run.status === "live";
    button.ariaCurrent = String(run.key === openKey);
    button.onclick = () => open(run.key);
    return button;
  }));
  const more = found.length - MOST_LISTED;
  if (more > 0) $("runs").append(element("p", `${more} older runs are found by searching.`, "quiet"));
  if (runs.length && !found.length) $("runs").append(element("p", `None of the ${runs.length} runs has that.`, "quiet"));
}
