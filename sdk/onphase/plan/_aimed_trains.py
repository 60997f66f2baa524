"""What a train that aims at every pulse needs of its rig."""

import math

from onphase._core.errors import UsageError
from onphase.devices import RigConfig
from onphase.phase import LEAST_FRESH_S
from onphase.plan._plan import Plan

# Scalp muscles and the stimulator's recharge disturb the EEG for this long on any amplifier.
_LEAST_BLANK_S = 0.06
_AFTER_RECOVERY_S = 0.02


def blank_s(rig: RigConfig) -> float:
    """How long after each of its pulses the EEG is not used."""
    return max(rig.latency.recovery_s + _AFTER_RECOVERY_S, _LEAST_BLANK_S)


def require_eeg_between_pulses(plan: Plan) -> None:
    """Refuse it where the amplifier's recovery leaves no EEG before a pulse's window opens."""
    latency = plan.rig.latency
    needed_s = blank_s(plan.rig) + LEAST_FRESH_S + latency.amplifier_s
    for block in plan.blocks:
        for stimulus in block.aimed_trains:
            if (lacking_s := needed_s - stimulus.least_spacing_s) > 0:
                period_s = stimulus.offsets_s[stimulus.burst_pulses]
                most_hz = math.floor(100 / (period_s + lacking_s)) / 100
                raise UsageError(
                    f"Block {block.plan.number} aims at every pulse, and those can be "
                    f"{1000 * stimulus.least_spacing_s:.0f} ms apart. The amplifier takes "
                    f"{1000 * latency.recovery_s:.0f} ms to recover, which leaves too little EEG.",
                    f'It would pass with frequency_hz = {most_hz:g} or less, or aim = "first".',
                )
