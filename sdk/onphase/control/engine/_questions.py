"""What the operator is asked before an arming."""

from collections.abc import Collection, Sequence

from onphase.control.engine._messages import Question
from onphase.devices import Placement
from onphase.experiment import PlannedBlock
from onphase.plan import describe_block, describe_coil


def first_placement(blocks: Sequence[PlannedBlock]) -> Placement | None:
    """Where the coil is for the first of these blocks that fires, if any does."""
    return next((each.stimulus.placement for block in blocks for each in block.allowances), None)


def consent_question(plan_lines: Sequence[str], placement: Placement) -> Question:
    """The one question before the first arming, which shows all that will be delivered."""
    last = f"With {describe_coil(placement)}, arm and deliver all of this?"
    return Question("consent", "\n".join([*plan_lines, last]))


def placement_question(
    placement: Placement, block: PlannedBlock, hidden: Collection[str], cap_pct_mt: float | None
) -> Question:
    """The request to move or change the coil. `hidden` has the trials whose aim is blinded."""
    last = f"Disarmed. Place {describe_coil(placement)}. Is it in place, to arm and go on?"
    return Question("action", "\n".join([*describe_block(block, hidden, cap_pct_mt), last]))
