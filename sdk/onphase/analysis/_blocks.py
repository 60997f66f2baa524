"""What the analyses call a run's blocks, so that those which differ are never pooled."""

from collections.abc import Mapping
from typing import Any

from onphase.recording import Run

# These say how many trials a block has and when they come, and not what they are.
_NOT_THE_STIMULUS = {"trains", "repeats", "wait_before_s", "pause_s", "pause_jitter_s"}


def block_labels(run: Run) -> dict[int, str]:
    """Each block's name or else its number, which in the rest of a session is the session's."""
    blocks = run.summary["config"]["protocol"]["blocks"]
    numbers = run.summary.get("study", {}).get("blocks") or range(1, len(blocks) + 1)
    return {
        at: block.get("name") or str(number)
        for at, (block, number) in enumerate(zip(blocks, numbers, strict=True), 1)
    }


def labels_of_unlike_blocks(run: Run) -> dict[int, str]:
    """A label for each block that has a name, or that differs from another of its kind."""
    blocks = run.summary["config"]["protocol"]["blocks"]

    def is_unlike(block: Mapping[str, Any]) -> bool:
        others = (each for each in blocks if _kinds(each) & _kinds(block))
        keys = block.keys() - _NOT_THE_STIMULUS
        return any(other[key] != block[key] for other in others for key in keys)

    return {
        at: label if block.get("name") else f"block {label}"
        for (at, label), block in zip(block_labels(run).items(), blocks, strict=True)
        if block.get("name") or is_unlike(block)
    }


def _kinds(block: Mapping[str, Any]) -> set[str]:
    return {trial["kind"] for trial in block.get("conditions") or [block]}
