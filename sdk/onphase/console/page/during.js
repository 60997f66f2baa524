// The header, the request and the figures of a run. Their words come from the server's `RunView`.

import { $, element, setText } from "./dom.js";

const REQUESTS = {
  consent: ["Do you agree to this?", "No, end the run", "Yes, I agree"],
  action: ["The run needs you", "No, end the run", "Done, go on"],
  observation: ["What did you see?", "No", "Yes"],
};

/** A run that is out of reach may be armed, so it is never shown as disarmed. */
export function showHeader(run, isStale, rigIsSimulated) {
  const arming = isStale ? "UNKNOWN" : run?.arming ?? "NO RUN";
  setText($("arming"), arming);
  $("arming").dataset.state = arming;
  $("arming").title = arming === "LOCKED" ? "The trigger is locked. The stimulator itself cannot be read from here." : "";

  const isOn = run?.rig !== undefined && (isStale || ["starting", "running", "closing"].includes(run.stage));
  let reality = { true: "SIMULATED", false: "REAL HARDWARE" }[rigIsSimulated] ?? "";
  if (isOn && run.reaches_person) reality = run.live ? "REAL PULSES" : "REAL HARDWARE, DRY";
  else if (isOn) reality = run.simulated_eeg ? "SIMULATED" : "REAL EEG, NO REAL PULSES";
  setText($("reality"), reality);
  $("reality").classList.toggle("real", reality.startsWith("REAL"));
  const what = isOn && [run.is_check ? "Signal check" : run.protocol, `on ${run.rig}`, run.person && `for ${run.person}`];
  const idle = run?.rig === undefined ? "onphase console" : `No run. That is the stimulator of ${run.rig}, as last read`;
  setText($("title"), what ? what.filter(Boolean).join(" ") : idle);
}

let shownRequest = "";

export function showRequest(run, isStale) {
  const request = isStale ? null : run?.request;
  $("request").hidden = !request;
  // It lies under the figures, where those are in view.
  $("request").style.top = `${$("figures").offsetHeight + 8}px`;
  const key = request ? `${run.number} ${request.id}` : "";
  if (request && key !== shownRequest) {
    const [title, no, yes] = REQUESTS[request.kind] ?? REQUESTS.action;
    setText($("request-kind"), title);
    setText($("request-text"), request.text);
    setText($("no"), no);
    setText($("yes"), yes);
    // The focus goes to neither button, so that a stray key answers nothing. Typing goes on.
    if (!document.activeElement.matches("input")) $("request").focus();
  }
  shownRequest = key;
}

let shownLog = "";

export function showFigures(run) {
  const figures = run?.figures ?? { mode: ["No run", ""] };
  for (const box of $("row").children) {
    const [value, caption] = figures[box.firstChild.id] ?? [];
    box.hidden = value === undefined;
    setText(box.firstChild, value ?? "");
    setText(box.lastChild, caption || "\u00a0");
  }
  $("row").classList.toggle("crowded", Object.keys(figures).length > 6);
  setText($("pause"), run?.paused ? "Resume" : "Pause");
  setText($("lift"), `Lift the cap of ${run?.cap_pct_mt} % MT`);
  const about = [run?.target.join(", "), run?.rhythm_hz && `${run.rhythm_hz.toFixed(1)} Hz`];
  setText($("target-about"), about.filter(Boolean).join(" · "));
  $("aim-figure").classList.toggle("off", Boolean(run?.off_target));
  $("progress").value = run?.fraction_done ?? 0;
  $("pause").classList.toggle("primary", Boolean(run?.paused));
  $("lift").hidden = !run?.cap_pct_mt;
  const quality = run?.eeg_is_live ? run.quality : "";
  for (const each of document.querySelectorAll(".verdict")) {
    setText(each, quality);
    each.parentNode.classList.toggle("old", quality.startsWith("Old"));
  }
  const log = run?.log ?? [];
  if (log.join() !== shownLog) $("log").replaceChildren(...log.map((text) => element("li", text)).reverse());
  shownLog = log.join();
}
