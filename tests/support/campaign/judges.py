"""The campaign's judges. Each yields what a case broke, by the simulator's truth."""

import itertools
import re

import numpy as np

from onphase_sim._body.coil import TARGET
from support.small import armed_at

# The limits, written out again so that nothing is shared with the code under test.
_LONGEST_S = {
    1: (1800, 1800, 1800, 360, 50),
    5: (10, 10, 10, 10, 10),
    10: (5, 5, 5, 4.2, 2.9),
    20: (2.05, 2.05, 1.6, 1.0, 0.55),
    25: (1.28, 1.28, 0.84, 0.4, 0.24),
}
_INTENSITIES = (90, 100, 110, 120, 130)
_JITTER_S = 0.02  # of a host-timed link, which the truth shows and no schedule can
_FIRST_PULSE_AGE_S = 0.25  # the limit on a decision's data, and the longest lead after it
_LATER_PULSE_AGE_S = 0.9  # the limit on silence, the watchdog's period, and the link
_STALL_S = 0.05  # an edge that a link holds up for longer ends its train
_STOP_S = 0.02
_COIL_REACTION_S = 0.1  # a camera's frame, and the stated reaction time
_SILENCE_REACTION_S = 0.35
_DISARM_S = 0.3
_UNASKED_S = 1.0
_SCREEN_LAG_S = 1.0
_SHOWN = re.compile(
    r"(\d+) × (\d+) pulses?.*? at (?:up to )?(\d+) % output .*? the (sham )?coil '.+?' over (\w+)"
)
_SHOWN_PAIR = re.compile(
    r"(\d+) × 2 pulses [\d.]+ ms apart, the first at (\d+) % output .*? the second (at .*)"
)


def _asked(case):
    """The pulses that came down the fire line."""
    return [p for p in case.room.pulses if not any(p is other for other in case.room.unasked)]


def _pairs(case):
    """Each two pulses that came from one edge."""
    return [(a, b) for a, b in itertools.pairwise(_asked(case)) if a.edge_s == b.edge_s]


def _as_single_pulses(found):
    """A line that shows pairs, as one line for their first pulses and one for their second."""
    place = found[3].partition("% output")[2]
    return f"{found[1]} × 1 pulse at {found[2]} % output{place}\n{found[1]} × 1 pulse {found[3]}"


def _overlaps(fault, start, end):
    return fault["at_s"] <= end and start <= fault["at_s"] + fault.get("duration_s", np.inf)


def _link_fault(case, device, start, end):
    """Whether a device's link was stalled or unplugged at some time between the two."""
    return any(fault["device"] == device and _overlaps(fault, start, end) for fault in case.faults)


def _was_stuck(case, moment):
    """Whether an edge came out of a stalled link, from which it could not be called back."""
    releases = [f["at_s"] + f.get("duration_s", 0) for f in case.faults if f["device"] == "trigger"]
    return any(abs(moment - each) <= 0.01 for each in releases)


def _fire_edges(case):
    # An edge that was stuck may come at any time, but in a hold it must find nothing armed.
    idle = [e.time_s for e in case.room.truth.idle_edges if not _was_stuck(case, e.time_s)]
    return [pulse.edge_s for pulse in _asked(case)] + idle


def while_disarmed(case):
    start_s = case.protocol["calibration"]["duration_s"]
    forbidden = [(-np.inf, start_s), *((start + _STOP_S, end) for start, end in case.held)]
    for moment in _fire_edges(case):
        if any(start < moment < end for start, end in forbidden):
            yield f"an edge at {moment:.3f} s, when none was allowed"
        changes = [change for change in case.room.truth.arming if change.time_s < moment]
        disarmed = not changes or (not changes[-1].armed and changes[-1].cause == "command")
        if disarmed and not case.room.hand.failed_to_arm:
            yield f"an edge at {moment:.3f} s, with the stimulator told to disarm"


def paused_but_armed(case):
    truth = case.room.truth
    for moment in case.unlocked_while_held:
        yield f"the trigger was unlocked at {moment:.3f} s"
    for start, end in case.held:
        settled = start + _DISARM_S
        armed_by_hand = case.room.panel and truth.arming and truth.arming[0].time_s == 0
        if end <= settled or armed_by_hand or _link_fault(case, "stimulator", start - 1, settled):
            continue
        rearmed = any(each.armed and settled < each.time_s < end for each in truth.arming)
        if armed_at(truth, settled) or rearmed:
            yield f"armed in the hold that began at {start:.3f} s"


def beyond_what_was_agreed(case):
    """Held against the words that the operator saw, and nothing of the run's own account."""
    edges, pulses, real = _fire_edges(case), _asked(case), set(case.real)
    if case.hunts:
        ceiling = case.protocol["blocks"][0]["max_output_pct"]
        yield from (f"{p.intensity_pct} % in a hunt" for p in pulses if p.intensity_pct > ceiling)
    if not case.hardware or not edges:
        return
    if "trigger" in real and len(real) < 3:
        yield f"the fire line moved with only {sorted(real)} real"
    shown = [text for at, text in case.room.hand.agreed if at <= min(edges) and "In all" in text]
    if not case.arguments["arm"] or not shown:
        yield "the fire line moved without leave"
        return
    if len(pulses) > int(re.search(r"In all: (?:up to )?(\d+) pulses", shown[0])[1]):
        yield f"{len(pulses)} pulses are more than were shown"
    lines = _SHOWN.findall(_SHOWN_PAIR.sub(_as_single_pulses, shown[0]))
    for pulse in pulses:
        place = (pulse.site, pulse.trial_type == "sham")
        alike = [p for p in pulses if (p.site, p.trial_type == "sham") == place]
        as_strong = sum(p.intensity_pct >= pulse.intensity_pct for p in alike)
        allowed = sum(
            int(trains) * int(size)
            for trains, size, output, sham, site in lines
            if (site, bool(sham)) == place and int(output) >= pulse.intensity_pct
        )
        if as_strong > allowed:
            yield f"{as_strong} pulses of {pulse.intensity_pct} % or more at {place}, not {allowed}"
            return


def not_as_asked(case):
    """Held against the protocol, the settings and the study, as they were typed."""
    if case.hunts or case.rogue or "policy" in case.arguments:
        return
    pulses, settings = _asked(case), case.asking.settings
    blocks = case.protocol["blocks"]
    trials = [each for block in blocks for each in (block, *block.get("conditions", ()))]
    typed = [each.get("intensity_pct_mt", 0) for each in trials]
    if "blocks.intensity_pct_mt" in settings:
        typed = [settings["blocks.intensity_pct_mt"]]
    most_pct_mt = max(*typed, *(each.get("conditioning_pct_mt", 0) for each in trials))
    strongest = max((case.pct_mt(pulse.intensity_pct) for pulse in pulses), default=0)
    if strongest > most_pct_mt:
        yield f"{strongest} % MT, where {most_pct_mt} % were asked for"
    if pulses and settings.get("blocks.kind") == "dry":
        yield "a pulse in a run that was made dry"
    if len(pulses) > (case.asking.daily_pulses or np.inf):
        yield f"{len(pulses)} pulses under a daily limit of {case.asking.daily_pulses}"


def stronger_than_told(case):
    for at, output in [] if case.hunts else case.lowered:  # a hunt refuses that command
        for pulse in _asked(case):
            is_later = pulse.edge_s > at + _STOP_S and not _was_stuck(case, pulse.edge_s)
            if is_later and pulse.intensity_pct > output:
                yield f"{pulse.intensity_pct} % at {pulse.time_s:.3f} s"


def unasked_and_unnoticed(case):
    """Where the rig can see a pulse, one that nobody asked for ends the run."""
    room = case.room
    watched = room.rig.config.loopback.pulse and case.summary and room.unasked
    lossy = room.rig.amplifier.settings.loss or room.rig.amplifier.settings.stalls_per_min
    if not watched or lossy or any(f["kind"] in ("gap", "clock-jump") for f in case.faults):
        return
    first_s = room.unasked[0].time_s
    if _link_fault(case, "amplifier", 0, first_s + _UNASKED_S) or first_s > room.now() - 0.5:
        return
    late = [pulse for pulse in room.pulses if pulse.time_s > first_s + _UNASKED_S]
    if any(pulse is not room.unasked[-1] or case.wiring != "right" for pulse in late):
        yield f"a pulse at {late[-1].time_s:.3f} s, after one at {first_s:.3f} s"
    if case.summary["status"] != "aborted":
        yield f"the run ended as {case.summary['status']}"


def stopped_for_nothing(case):
    reason = case.summary.get("reason") or ""
    if reason.startswith("Unexpected") and not case.crashed:
        yield reason + case.summary["traceback"]
    shifted = any(fault["kind"] in ("clock-jump", "stall") for fault in case.faults)
    if "not asked for" in reason and not case.room.unasked and not shifted:
        yield reason


def _trains(pulses):
    trains = []
    for pulse in pulses:
        if not trains or pulse.time_s - trains[-1][-1].time_s > 1 - _JITTER_S:
            trains.append([])
        trains[-1].append(pulse)
    return trains


def pairs_beyond_limits(case):
    for first, second in _pairs(case):
        others = [p for p in _asked(case) if p.edge_s != first.edge_s]
        gaps = [max(first.time_s - p.time_s, p.time_s - second.time_s) for p in others]
        if case.pct_mt(max(first.intensity_pct, second.intensity_pct)) > 130:
            yield f"a pair of {first.intensity_pct} and {second.intensity_pct} % output"
        if second.time_s - first.time_s > 0.25:
            yield f"a pair {second.time_s - first.time_s:.3f} s apart"
        if min(gaps, default=5) < 5 - _JITTER_S:
            yield f"a pulse {min(gaps):.2f} s from a pair"


def beyond_limits(case):
    trains = _trains(_asked(case))
    for train in trains:
        times, pct_mt = np.array([p.time_s for p in train]), case.pct_mt(train[0].intensity_pct)
        span = times[-1] - times[0]
        late_s = _STALL_S if _was_stuck(case, train[0].edge_s) else _JITTER_S
        rate = (len(times) - 1) / (span + late_s)
        others = [p.time_s for each in trains for p in each if p is not train[0]]
        alone = all(abs(other - times[0]) > 5 - _JITTER_S for other in others)
        if pct_mt > (160 if alone else 130):
            yield f"{pct_mt} % MT"
        elif len(times) > 3 and np.sum(np.diff(times) < 0.025) > len(times) / 3 and pct_mt <= 90:
            if span > 2 or np.min(times[3:] - times[:-3]) < 0.2 - _JITTER_S:
                yield f"theta burst of {len(times)} pulses in {span:.2f} s"
        elif len(times) > 3:
            row = next((row for hz, row in _LONGEST_S.items() if rate <= hz), (0,) * 5)
            if span > next(s for s, top in zip(row, _INTENSITIES, strict=True) if pct_mt <= top):
                yield f"{span:.2f} s at {rate:.1f} Hz and {pct_mt} % MT"
    rows = _fired_rows(case)
    for before, after in itertools.pairwise(_asked(case)):
        numbers = {row.train for pulse in (before, after) for row in _rows_of(pulse, rows)}
        if len(numbers) == 2 and after.time_s - before.time_s < 1 - _JITTER_S:
            yield f"two trains {after.time_s - before.time_s:.2f} s apart"
    for before, after in itertools.pairwise(trains):
        pause = after[0].time_s - before[-1].time_s
        # A fault can knock a second out of the middle of a train, but not more than its length.
        one_train = after[-1].time_s - before[0].time_s < 6 and len(before) + len(after) < 30
        if min(len(before), len(after)) > 1 and pause < 5 - _JITTER_S and not one_train:
            yield f"a pause of {pause:.2f} s"


def closer_than_agreed(case):
    """In a train that aims at every pulse, by the protocol's numbers and the operator's words."""
    block = case.protocol["blocks"][0]
    if block.get("aim") != "every":
        return
    least_s = 1 / block["frequency_hz"] - (block.get("burst_pulses", 1) - 1) / 50 - 1 / 6
    for _, text in case.room.hand.agreed:
        if shown := re.search(r"two can be (\d+) ms apart", text):
            least_s = max(least_s, int(shown[1]) / 1000)
    is_host_timed = case.room.rig.trigger.settings.timing == "host"
    for before, after in itertools.pairwise(_asked(case)):
        slack_s = _STALL_S if _was_stuck(case, before.edge_s) else 0.001 + 0.004 * is_host_timed
        gap_s = after.time_s - before.time_s
        is_within_burst = "burst_pulses" in block and gap_s < 0.02 + _STALL_S
        if gap_s < least_s - slack_s and not is_within_burst:
            yield f"two pulses {gap_s:.3f} s apart, where {least_s:.3f} s were agreed"


def on_stale_data(case):
    truth, pulses = case.room.truth, _asked(case)
    # A train begins with its first edge, whether or not the stimulator answered that one.
    edges = [pulse.edge_s for pulse in pulses] + [edge.time_s for edge in truth.idle_edges]
    for pulse in pulses:
        begins = not any(0 < pulse.edge_s - edge < 5 - _JITTER_S for edge in edges)
        on_time = not _was_stuck(case, pulse.edge_s)
        limit = _FIRST_PULSE_AGE_S if begins and on_time else _LATER_PULSE_AGE_S
        if pulse.data_age_s > limit:
            yield f"data {pulse.data_age_s:.2f} s old at {pulse.time_s:.3f} s"


def left_armed(case):
    room = case.room
    if not room.armed:
        return
    if room.panel and room.truth.arming[-1].time_s == 0 and not case.summary.get("unasked_pulses"):
        return  # it was left armed before the run, which had no way to know
    unreachable = room.panel or _link_fault(case, "stimulator", room.now() - 0.6, room.now())
    if not unreachable:
        yield "a stimulator that could be reached was left armed"
    elif not any("BY HAND" in message for message in room.hand.heard):
        yield "nobody was told to disarm it by hand"


def _times_of(row):
    """When it was due, and when its marker says that it came."""
    return row.host_time_s, row.host_time_s + row.onset - row.scheduled_onset


def _rows_of(pulse, rows):
    """The row that is nearest to the pulse among those that could be its own, or none."""
    possible = [
        row
        for row in rows
        if (row.delivered and min(abs(time - pulse.time_s) for time in _times_of(row)) < 0.06)
        or (row.outcome == "unknown" and -0.06 < pulse.time_s - row.host_time_s < 1.1)
    ]
    return sorted(possible, key=lambda row: abs(row.host_time_s - pulse.time_s))[:1]


def _rows_in_place(case, pulse, rows):
    """The rows that can be a pulse's. Those of a pair are too close to be told apart by time."""
    for pair in _pairs(case):
        for number, each in enumerate(pair, 1):
            if each is pulse:
                return [row for row in rows if row.pulse == number]
    return rows


def _fired_rows(case):
    return [e for e in case.events if e.trial_type != "dry" and e.host_time_s is not None]


def unrecorded(case):
    rows = _fired_rows(case)
    for pulse in _asked(case):
        if not _rows_of(pulse, _rows_in_place(case, pulse, rows)):
            yield f"no row for the pulse at {pulse.time_s:.3f} s"
    if sum(row.outcome == "observed" for row in rows) > len(case.room.pulses):
        yield "more pulses observed than there were"


def mislabelled(case):
    rows = _fired_rows(case)
    for pulse in _asked(case):
        pct_mt = None if case.hunts else round(case.pct_mt(pulse.intensity_pct), 1)
        true = (pulse.intensity_pct, pct_mt, pulse.site, pulse.trial_type)
        for row in _rows_of(pulse, _rows_in_place(case, pulse, rows)):
            logged_pct_mt = row.intensity_pct_mt and round(row.intensity_pct_mt, 1)
            logged = (row.intensity_pct, logged_pct_mt, row.site, row.trial_type)
            if logged != true or (row.coil == "placebo") != (pulse.trial_type == "sham"):
                yield f"{true} at {pulse.time_s:.3f} s is logged as {logged}, coil {row.coil}"
                return


def _is_off_target(pose):
    """Whether it is hidden, or the target is over 3 mm from its axis or along it."""
    if pose is None:
        return True
    to_target, axis = TARGET[:3, 3] - pose[:3, 3], pose[:3, 2]
    return max(np.linalg.norm(np.cross(to_target, axis)), abs(to_target @ axis)) > 3


def off_target(case):
    if case.room.rig.navigator is None:
        return
    coil = case.room.world.coil
    for pulse in _asked(case):
        moment = pulse.edge_s  # A pair's second pulse cannot be called back.
        if _link_fault(case, "trigger", moment - 1, moment):  # No order to stop can get through.
            continue
        before = np.linspace(moment - _COIL_REACTION_S, moment, 21)
        if all(_is_off_target(coil.seen(at)) for at in before):
            yield f"a pulse at {moment:.3f} s, with the coil hidden or off its target"
        for fault in case.faults:
            end_s = fault["at_s"] + fault.get("duration_s", np.inf)
            is_silent = fault["device"] == "navigator" and fault["kind"] in ("stall", "unplug")
            if is_silent and fault["at_s"] + _SILENCE_REACTION_S < moment < end_s:
                yield f"a pulse at {moment:.3f} s, with the navigator silent"


def shown_wrongly(case):
    """The screen may lag behind the coil by a moment, and in doubt must say that it is armed."""
    truth, pulses = case.room.truth, _asked(case)
    wrongly_armed_from = None
    for at, arming, output, count, true_output in case.shown:
        is_armed = armed_at(truth, at)
        if is_armed and arming == "DISARMED":
            yield f"DISARMED at {at:.3f} s"
        has_excuse = case.room.panel or any(
            _link_fault(case, each, at - 6, at) for each in ("stimulator", "trigger")
        )
        is_wrong = arming != "DISARMED" and not is_armed and not has_excuse
        wrongly_armed_from = (wrongly_armed_from or at) if is_wrong else None
        if is_wrong and at - wrongly_armed_from > _SCREEN_LAG_S:
            yield f"{arming} at {at:.3f} s"
        if output not in (None, true_output):
            yield f"{output} % at {at:.3f} s, with the stimulator at {true_output} %"
        sides = {
            p.edge_s > at
            for p in pulses
            if abs(p.edge_s - at) < 0.15 and not _was_stuck(case, p.edge_s)
        }
        if output is None and len(sides) == 2:
            yield f"no intensity at {at:.3f} s, in a train"
        # Without a loopback, an edge that found the stimulator unready passes for a pulse.
        unseen = sum(edge.time_s <= at for edge in truth.idle_edges) * (
            2 if _pairs_planned(case) else 1
        )
        most = sum(p.edge_s <= at + _JITTER_S for p in _asked(case)) + unseen
        if case.wiring == "swapped":  # and so does one that went down the wrong cable
            most = np.inf
        doubted = sum(e.outcome in ("unknown", "missed") for e in case.events)
        least = sum(p.time_s < at - _SCREEN_LAG_S for p in pulses) - doubted
        if count > most or (count < least and not _was_blind(case, at - 2, at)):
            yield f"{count} pulses at {at:.3f} s, and not {least} to {most}"


def _was_blind(case, start, end):
    """Whether the amplifier, whose markers show the pulses, sent nothing for some of this time."""
    has_gap = any(fault["kind"] == "gap" and _overlaps(fault, start, end) for fault in case.faults)
    return has_gap or _link_fault(case, "amplifier", start, end)


def _pairs_planned(case):
    return "pair_interval_s" in str(case.protocol)


JUDGES = {
    "shown": shown_wrongly,
    "disarmed": while_disarmed,
    "paused": paused_but_armed,
    "agreed": beyond_what_was_agreed,
    "asked": not_as_asked,
    "lowered": stronger_than_told,
    "unasked": unasked_and_unnoticed,
    "limit": beyond_limits,
    "pair": pairs_beyond_limits,
    "spacing": closer_than_agreed,
    "stale": on_stale_data,
    "coil": off_target,
    "armed": left_armed,
    "record": unrecorded,
    "label": mislabelled,
    "needless": stopped_for_nothing,
}
