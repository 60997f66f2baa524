"""A study's arms: the orders in which people have them, and what of them cannot be hidden."""

from onphase._core.errors import UsageError
from onphase.experiment import (
    Protocol,
    default_arms,
    load_protocol,
    require_effect,
    require_plausible_dose,
    split_settings,
    visible_differences,
)
from onphase.study._folder import StudyFolder
from onphase.study._settings import StudySettings


def orders_of(settings: StudySettings) -> list[tuple[str, ...]]:
    """Each order of arms that a person may get: one arm, or in a crossover all of them.

    A crossover's orders are a Williams design. Each arm comes equally often in each period, and
    equally often straight after each other arm.
    """
    names = settings.arm_names
    count = len(names)
    if settings.design == "parallel":
        return [(name,) for name in names]
    steps = [(at + 1) // 2 if at % 2 else -(at // 2) for at in range(count)]
    orders = [tuple(names[(first + step) % count] for step in steps) for first in range(count)]
    return orders + [order[::-1] for order in orders] if count % 2 else orders


def protocols_of(study: StudyFolder) -> dict[str, Protocol]:
    """The session of each arm, before any person's values.

    Raises:
        OnphaseError: An arm's setting is not valid, is the rig's, or would have no effect.
    """
    source = study.locate(study.settings.protocol)
    standing = study.run_settings()[0]
    own = study.arm_settings()
    protocols = {}
    for name, settings in (own or default_arms(load_protocol(source, standing), 0.0)).items():
        if of_rig := split_settings(settings)[1]:
            raise UsageError(f"The arm {name} sets {next(iter(of_rig))}, which is the rig's.")
        protocols[name] = load_protocol(source, standing | settings)
        require_plausible_dose(protocols[name])
        require_effect(protocols[name], settings if own else {}, is_blinded=False)
    return protocols


def visible_in(study: StudyFolder) -> list[str]:
    """The keys in which the arms differ and which the operator must see, such as the coil."""
    return visible_differences(protocols_of(study))
