// The page's state, its socket, and what the operator's keys and buttons send.
//
// The server sends topics, each of which replaces the last of its name. Every `state` is answered
// with a beat from this thread, so a page that has frozen counts as silent.

import { drawEvoked, drawResult, drawSpectrum, drawSweeps, drawValues, responseSteps } from "./charts.js";
import { $, readLook, setText } from "./dom.js";
import { showFigures, showHeader, showRequest } from "./during.js";
import {
  clearForNextPerson, forgetUsedThreshold, noteStart, personCode, readForm, restoreForm, rigIsSimulated, showChoices,
  showPreview, showRuns, showStudy, showSummary,
} from "./folders.js";
import { drawHead } from "./head.js";
import { addSamples, drawChannels, drawTarget, forgetSamples, turnPage } from "./traces.js";

const BASE = new URL("..", import.meta.url);
const SILENT_MS = 1500;
const OF_A_RUN = ["quality", "spectrum", "marks", "responses", "sweeps", "values", "evoked", "results"];
const SECOND_PRESS_MS = 1000;

const topics = {};
const steps = new Map(); // what is still to be drawn, at one step a frame
let socket;
let heardAt = -Infinity;
let screen = "";
let tracesMoved = false;
let questionsOpen = 0;
let drawnFor = "";
let pausedAt = -Infinity;
let sentNote = null;

const currentRun = () => topics.state?.run;
const isUnderWay = (run) => ["starting", "running", "closing"].includes(run?.stage);
/** The run whose figures are shown. One that is over is not shown beside another person's name. */
const shownRun = () => {
  const run = currentRun();
  return isUnderWay(run) || !topics.choices || (run?.person ?? "") === personCode() ? run : undefined;
};
const isConnected = () => socket.readyState === WebSocket.OPEN;

function send(message) {
  if (isConnected()) socket.send(JSON.stringify(message));
}

function command(name, fields = {}) {
  send({ do: name, run: currentRun().number, with: fields });
}

function connect() {
  socket = new WebSocket(new URL("socket", BASE).href.replace("http", "ws"));
  socket.binaryType = "arraybuffer";
  socket.onopen = () => {
    questionsOpen = 0; // A question on an earlier connection gets no answer.
    send({ do: "refresh" });
  };
  socket.onmessage = ({ data }) => {
    if (typeof data === "string") return take(JSON.parse(data));
    addSamples(data);
    tracesMoved = true;
  };
  socket.onclose = () => {
    heardAt = -Infinity;
    showState();
    setTimeout(connect, 1000);
  };
}

function take(news) {
  const last = topics.state;
  if (news.state) {
    heardAt = performance.now();
    send({ do: "beat" });
    if (news.state.run?.number !== last?.run?.number) forgetRun();
  }
  Object.assign(topics, news);
  if (news.runs) listRuns();
  if ("choices" in news) takeChoices(last ? null : news.form);
  if (news.preview) takePreview(news.preview);
  if (news.summary) showSummary(news.summary, BASE);
  if (news.problem) showProblem(news.problem.refusal);
  if (news.state) follow(last, news.state);
  redraw(Object.keys(news));
  showState();
}

function listRuns() {
  showRuns(topics.runs ?? [], (key) => send({ do: "open", key }));
}

function forgetRun() {
  for (const name of [...OF_A_RUN, "summary"]) delete topics[name];
  for (const id of ["muscle", "value"]) delete $(id).dataset.chosen;
  $("ceiling").reset();
  showSummary(null, BASE);
  forgetSamples();
  showProblem("");
  redraw(OF_A_RUN);
}

/** Go to the screen that the run has come to. */
function follow(last, { run, result }) {
  const isNew = !last || run?.number !== last.run?.number;
  const hasMoved = isNew || run?.stage !== last.run?.stage;
  if (result && result !== last?.result) send({ do: "open", key: result });
  if (isNew) showScreen(isUnderWay(run) && !run.is_check ? "during" : "before");
  if (!hasMoved) return;
  if (run?.stage === "over" && run.pulses && run.person === personCode()) forgetUsedThreshold();
  // A run changes the person's dose, and a refused one may have met a changed file.
  if (["refused", "over"].includes(run?.stage) && !run.is_check) askForPreview();
  if (run?.stage === "over" && !run.is_check) showScreen("after");
  if (run?.stage === "over" && run.is_check) showProblem(run.reason?.match(/^(Stopped by|The signal check)/) ? "" : run.reason);
  if (run?.stage === "refused") {
    showProblem(`The run did not begin. ${run.refusal}`);
    showScreen("before");
  }
}

function whyLost(run) {
  const advice = "If pulses may be coming, stop the stimulator by hand.";
  if (topics.state && performance.now() - heardAt > SILENT_MS) {
    return `This page has lost the console.${isUnderWay(run) ? ` ${advice}` : ""}`;
  }
  if (run?.stage === "lost") return `The run's process has gone. ${advice}`;
  return run?.silent ? `The run does not answer. ${advice}` : "";
}

function showState() {
  if (!topics.state) return;
  const run = currentRun();
  const lost = whyLost(run);
  const inControl = topics.state.in_control && !lost;
  document.body.classList.toggle("stale", Boolean(lost));
  setText($("lost"), lost);
  $("lost").hidden = !lost;
  for (const id of ["alarms", "notices"]) {
    setText($(id).firstChild, run?.[id].join("\n") ?? "");
    $(id).hidden = !run?.[id].length;
  }
  $("alarms").lastChild.hidden = isUnderWay(run);
  $("watching").hidden = topics.state.in_control || Boolean(lost);
  showHeader(run, Boolean(lost), rigIsSimulated(topics.choices));
  showRequest(run, Boolean(lost));
  showFigures(shownRun());
  showNote(run, inControl);
  for (const each of document.querySelectorAll(".steers")) each.disabled = !inControl || !isUnderWay(run);
  const mayStart = topics.state.in_control && isConnected() && (!isUnderWay(run) || run.is_check);
  $("check").disabled = !mayStart;
  $("start").disabled = !mayStart || questionsOpen > 0 || !topics.preview?.lines;

  let empty = run?.eeg_is_live ? "" : "No EEG is arriving.";
  if (run?.stage === "starting") empty = "Opening the rig…";
  else if (!isUnderWay(run)) empty = "Check the signal while the cap goes on, or start a run.";
  else if (run.blinded) empty = "This run is blinded, so no waveform is shown.";
  for (const id of ["target", "channels"]) {
    setText($(`${id}-empty`), empty);
    $(id).hidden = Boolean(empty);
  }
  const drawing = JSON.stringify([run?.eeg_is_live, run?.blinded, Boolean(shownRun())]);
  if (drawing !== drawnFor) redraw(OF_A_RUN);
  drawnFor = drawing;
}

const timesLogged = (text) => currentRun()?.log.filter((line) => line.endsWith(`: ${text}`)).length;

/** A note stays in its box until it is in the log, and can be saved after the run's end too. */
function showNote(run, inControl) {
  if (sentNote && timesLogged(sentNote.text) > sentNote.before) {
    if ($("note-text").value === sentNote.text) $("note").reset();
    if (!isUnderWay(run)) send({ do: "open", key: topics.state.result });
    sentNote = null;
  }
  const isOpen = run?.stage === "over" && topics.state.result && (!topics.summary || topics.summary.key === topics.state.result);
  const home = screen === "after" && isOpen ? $("after-row") : $("controls");
  if ($("note").parentNode !== home) home.append($("note"));
  const takesNotes = isUnderWay(run) ? run.stage !== "closing" && !run.is_check : topics.state.result;
  $("note").lastChild.disabled = !inControl || !takesNotes;
}

function showProblem(text) {
  $("problem").hidden = !text;
  setText($("problem").firstChild, text ?? "");
}

/** Start is offered only once the dose on the screen is that of the form as it stands. */
function askForPreview() {
  showChoices(topics.choices);
  if (!topics.choices) return;
  questionsOpen += 1;
  showPreview(null);
  $("start").disabled = true;
  if (questionsOpen === 1) send({ do: "preview", form: readForm() });
}

function takeChoices(lastForm) {
  showStudy(topics.choices, () => {
    takeFormChange();
    showScreen("before");
  });
  showChoices(topics.choices);
  if (lastForm) restoreForm(lastForm, isUnderWay(currentRun()) && !lastForm.is_check);
  if (lastForm && currentRun().pulses) forgetUsedThreshold();
  askForPreview();
}

function takeFormChange() {
  clearForNextPerson();
  askForPreview();
}

function takePreview(preview) {
  const isOutdated = questionsOpen > 1;
  questionsOpen = 0;
  if (isOutdated) askForPreview();
  else showPreview(preview);
}

function showScreen(name) {
  screen = name;
  for (const button of document.querySelectorAll("nav button")) {
    button.ariaCurrent = String(button.dataset.screen === name);
    $(button.dataset.screen).hidden = button.dataset.screen !== name;
  }
  redraw(OF_A_RUN);
}

function redraw(names) {
  const ifLive = (name) => (currentRun()?.eeg_is_live ? topics[name] : undefined);
  if (names.includes("quality") || names.includes("places")) {
    steps.set("head", () => {
      const card = $(screen)?.querySelector(".head")?.parentNode;
      if (card) drawHead(card, ifLive("quality")?.channels ?? {}, topics.places ?? {}, currentRun()?.target ?? []);
    });
  }
  if (names.includes("spectrum")) steps.set("spectrum", () => drawSpectrum(ifLive("spectrum")));
  if (names.includes("summary") || names === OF_A_RUN) steps.set("result", () => drawResult("result", topics.summary?.results?.[0]));
  if (["responses", "sweeps", "values", "evoked", "results"].some((name) => names.includes(name))) redrawResponses();
}

function redrawResponses() {
  const run = shownRun();
  const { responses, sweeps, values, evoked, results } = run ? topics : {};
  const isAimed = !(sweeps || evoked) || Boolean(run.rhythm_hz);
  const showsEvoked = Boolean(evoked) && !(sweeps && isAimed);
  $("sweeps-box").hidden = !sweeps;
  $("values-box").hidden = !values;
  $("evoked-box").hidden = !showsEvoked;
  document.querySelector(".charts").classList.toggle("unaimed", !isAimed);
  $("legend").hidden = !isAimed;
  const found = (results ?? []).map((each) => `${each.title}: ${each.sentence}`);
  setText($("so-far"), [...found, showsEvoked && evoked.words].filter(Boolean).join("\n"));
  const empty = run?.blinded ? "This run is blinded, so no responses are shown." : "These fill in from the first pulse on.";
  for (const step of Object.entries(responseSteps(responses, empty))) steps.set(...step);
  steps.set("evoked", () => drawEvoked(evoked));
  steps.set("sweeps", () => drawSweeps(sweeps));
  steps.set("values", () => drawValues(values, results));
}

function drawFrame() {
  requestAnimationFrame(drawFrame);
  if (tracesMoved) {
    tracesMoved = false;
    if (screen === "during") drawTarget(topics.marks ?? []);
    if (screen === "before") drawChannels(currentRun()?.channels ?? [], topics.quality?.channels ?? {});
  }
  for (const [name, step] of steps) {
    steps.delete(name);
    return step();
  }
}

function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  readLook();
  redraw(OF_A_RUN);
}

function onSubmit(id, work) {
  $(id).onsubmit = (event) => {
    event.preventDefault();
    work();
  };
}

addEventListener("keydown", (event) => event.key === "Escape" && send({ do: "stop" }), true);
// A banner, or a caption that takes a second line, changes the room that the charts have.
const resized = new ResizeObserver(() => redraw(OF_A_RUN));
for (const each of document.querySelectorAll(".charts, #spectrum")) resized.observe(each);
addEventListener("resize", () => setTheme(document.documentElement.dataset.theme));
$("stop").onclick = () => send({ do: "stop" });
$("take").onclick = () => send({ do: "control" });
$("pause").onclick = ({ detail }) => {
  // A second click or key press must not undo the pause, which would arm again.
  if (detail > 1 || performance.now() - pausedAt < SECOND_PRESS_MS) return;
  if (!currentRun().paused) pausedAt = performance.now();
  command(currentRun().paused ? "resume" : "pause");
};
for (const each of document.querySelectorAll(".dismiss")) each.onclick = () => send({ do: "dismiss" });
$("find").oninput = listRuns;
$("lift").onclick = () => command("intensity", { pct_mt: null });
for (const id of ["yes", "no"]) {
  // The second click of a double click could otherwise answer a request that nobody has read.
  $(id).onclick = ({ detail }) => detail < 2 && command("answer", { id: currentRun().request.id, agreed: id === "yes" });
}
onSubmit("ceiling", () => {
  showProblem("");
  command("intensity", { pct_mt: $("ceiling-value").value });
  $("ceiling").reset();
});
onSubmit("note", () => {
  const text = $("note-text").value;
  sentNote = { text, before: timesLogged(text) };
  command("note", { text });
});
$("form").oninput = takeFormChange;
$("form").onsubmit = (event) => event.preventDefault();
for (const id of ["start", "check"]) {
  $(id).onclick = () => {
    if ($("note-text").value) {
      showProblem("A note on the last run has not been saved. Add it, or clear its box.");
      return showScreen("during");
    }
    send({ do: id, form: { ...readForm(), digest: id === "start" ? topics.preview.digest : null } });
    if (id === "start") noteStart();
  };
}
$("more").onclick = turnPage;
for (const id of ["muscle", "value"]) {
  $(id).onchange = () => {
    $(id).dataset.chosen = "yes";
    redraw(["values"]);
  };
}
$("problem").lastChild.onclick = () => showProblem("");
$("theme").onclick = () => {
  localStorage.theme = document.documentElement.dataset.theme === "dark" ? "light" : "dark";
  setTheme(localStorage.theme);
};
for (const button of document.querySelectorAll("nav button")) button.onclick = () => showScreen(button.dataset.screen);

setTheme(localStorage.theme ?? (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light"));
connect();
setInterval(showState, 250);
drawFrame();
