"""The states of a run, and every transition between them.

A trial goes round CHOOSING, READY, CHECKING, SCANNING, FIRING and REVIEWING. READY takes no time:
it sends the trial to the first thing that stands in its way (a pause, a question, arming, or the
end of the last pause), and each of those comes back to READY, so that all are looked at again
before any scan. A pause, a lost arming or a process that stood still disarms at once, in every
state. Where it can, it also interrupts; the other states finish what they are doing first.
"""

import enum


class State(enum.StrEnum):
    """What a run is doing."""

    CALIBRATING = "recording the first rest, and learning from it"
    CHOOSING = "asking the policy for the next trial"
    READY = "looking at what stands between the trial and its scan"
    PAUSED = "waiting to be resumed"
    ASKING = "waiting for the operator's answer"
    ARMING = "arming, or changing the intensity"
    WAITING = "waiting for the pause after the last train to end"
    CHECKING = "asking the stimulator how it is"
    SCANNING = "asking the rule when to fire"
    FIRING = "waiting for the trigger to emit the train"
    REVIEWING = "retraining the estimator, and measuring the train's effect"
    SETTLING = "accounting for the block's last pulses"
    RESTING = "recording the last rest"
    ENDED = "over"


class Cause(enum.IntEnum):
    """Why a run leaves a state."""

    BLOCK_BEGINS = enum.auto()
    NO_MORE_BLOCKS = enum.auto()
    NEXT_TRIAL = enum.auto()
    NO_MORE_TRIALS = enum.auto()
    DONE = enum.auto()
    """What the state was waiting for has come."""
    INTERRUPTED = enum.auto()
    """By a pause, a new intensity, a lost arming or a process that stood still."""
    PAUSE = enum.auto()
    QUESTION = enum.auto()
    NOT_ARMED = enum.auto()
    TOO_EARLY = enum.auto()
    CLEAR = enum.auto()
    NOTHING_FOUND = enum.auto()
    NOTHING_SENT = enum.auto()
    CUT_SHORT = enum.auto()
    """The train has pulses left, which are scanned for like a train of their own."""
    ABORT = enum.auto()
    """A stop, a no, or a fault."""


_ORDINARY = {
    State.CALIBRATING: {Cause.BLOCK_BEGINS: State.CHOOSING, Cause.NO_MORE_BLOCKS: State.RESTING},
    State.CHOOSING: {Cause.DONE: State.READY, Cause.NO_MORE_TRIALS: State.SETTLING},
    State.READY: {
        Cause.PAUSE: State.PAUSED,
        Cause.QUESTION: State.ASKING,
        Cause.NOT_ARMED: State.ARMING,
        Cause.TOO_EARLY: State.WAITING,
        Cause.CLEAR: State.CHECKING,
    },
    State.PAUSED: {Cause.DONE: State.READY},
    State.ASKING: {Cause.DONE: State.READY},
    State.ARMING: {Cause.DONE: State.READY, Cause.INTERRUPTED: State.READY},
    State.WAITING: {Cause.DONE: State.READY, Cause.INTERRUPTED: State.READY},
    State.CHECKING: {Cause.DONE: State.SCANNING, Cause.INTERRUPTED: State.READY},
    State.SCANNING: {
        Cause.DONE: State.FIRING,
        Cause.NOTHING_FOUND: State.READY,
        Cause.INTERRUPTED: State.READY,
    },
    State.FIRING: {Cause.DONE: State.REVIEWING, Cause.NOTHING_SENT: State.READY},
    State.REVIEWING: {
        Cause.NEXT_TRIAL: State.CHOOSING,
        Cause.NO_MORE_TRIALS: State.SETTLING,
        Cause.CUT_SHORT: State.READY,
    },
    State.SETTLING: {Cause.BLOCK_BEGINS: State.CHOOSING, Cause.NO_MORE_BLOCKS: State.RESTING},
    State.RESTING: {Cause.DONE: State.ENDED},
}

TRANSITIONS: dict[tuple[State, Cause], State] = {
    (state, cause): following
    for state, exits in _ORDINARY.items()
    for cause, following in exits.items()
} | {(state, Cause.ABORT): State.ENDED for state in _ORDINARY}
