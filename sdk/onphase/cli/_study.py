"""`onphase study`."""

from pathlib import Path
from typing import Annotated

import typer

from onphase.cli._common import DateOption, JsonFlag, SetOption, console, print_json, print_result

command = typer.Typer(
    help="Keep a study: its people, their sessions, their blinding and their dose.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

_Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The study's folder.")]
_Person = Annotated[str, typer.Argument(metavar="ID", help="A code for the person, not a name.")]
_Threshold = Annotated[
    float | None, typer.Option(metavar="PCT", help="In percent of the stimulator's output.")
]
_Phase = Annotated[float | None, typer.Option(metavar="DEG", help="0 is the peak, 180 the trough.")]
_Frequency = Annotated[
    float | None, typer.Option(metavar="HZ", help="The rate of trains that follow the rhythm.")
]


@command.command()
def new(
    folder: _Folder,
    protocol: Annotated[str, typer.Option(help="What a session is: a name or a TOML file.")],
    rig: Annotated[
        str | None, typer.Option(help="A name or a TOML file.  [default: a rehearsal on sim]")
    ] = None,
    steps: Annotated[
        list[str] | None,
        typer.Option(
            "--step",
            metavar="PROTOCOL",
            help="A rest, threshold hunt or phase search that comes first. May be repeated.",
        ),
    ] = None,
    sessions: Annotated[int | None, typer.Option(help="How many each person gets.")] = None,
    allocation: Annotated[
        Path | None, typer.Option(help="Your own table of arms, in place of `study randomise`.")
    ] = None,
    assignments: SetOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Make a study."""
    from onphase._core.settings import parse_assignments
    from onphase.study import new_study

    study = new_study(
        folder,
        protocol,
        rig=rig,
        steps=steps or [],
        sessions=sessions,
        allocation=allocation,
        settings=parse_assignments(assignments or []),
    )
    status = study.status()
    kind = "a rehearsal" if status["rehearsal"] else "a study of people"
    result = {"path": str(folder), "rehearsal": status["rehearsal"]}
    print_result(result, f"{folder} is {kind}, on the rig {status['rig']}.", as_json)


@command.command()
def add(
    folder: _Folder,
    person: _Person,
    motor_threshold: _Threshold = None,
    target_phase: _Phase = None,
    frequency: _Frequency = None,
    stratum: Annotated[str | None, typer.Option(help="One of the study's strata.")] = None,
    assignments: SetOption = None,
    date: DateOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Enrol a person. A step whose value is given here is left out."""
    from onphase._core.settings import parse_assignments
    from onphase.study import open_study

    open_study(folder).add(
        person,
        motor_threshold_pct=motor_threshold,
        target_phase_deg=target_phase,
        frequency_hz=frequency,
        stratum=stratum,
        settings=parse_assignments(assignments or []),
        date=date,
    )
    print_next(folder, person, date, as_json)


@command.command("set")
def set_values(
    folder: _Folder,
    person: _Person,
    motor_threshold: _Threshold = None,
    target_phase: _Phase = None,
    frequency: _Frequency = None,
    note: Annotated[str | None, typer.Option(metavar="TEXT", help="For the overview.")] = None,
    date: DateOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Give a person a value that holds from their next run on, or a note."""
    from onphase.study import open_study

    open_study(folder).set(
        person,
        motor_threshold_pct=motor_threshold,
        target_phase_deg=target_phase,
        frequency_hz=frequency,
        note=note,
        date=date,
    )
    print_next(folder, person, date, as_json)


@command.command()
def skip(
    folder: _Folder,
    person: _Person,
    why: Annotated[str, typer.Option(metavar="TEXT", help="The reason, for the overview.")],
    date: DateOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Give up a person's next session, or the rest of one that was interrupted."""
    from onphase.study import open_study

    open_study(folder).skip(person, why, date=date)
    print_next(folder, person, date, as_json)


@command.command()
def adopt(
    folder: _Folder,
    person: _Person,
    runs: Annotated[list[Path], typer.Argument(metavar="RUN...", help="Run folders, in order.")],
    extra: Annotated[
        bool, typer.Option("--extra", help="Count them towards the dose alone.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Copy runs that were made outside the study into it, as a person's steps and sessions."""
    from onphase.launch import finish_steps
    from onphase.study import StudyFolder, open_study

    study = open_study(folder)
    copies = [str(study.adopt(person, run, extra=extra)) for run in runs]
    with StudyFolder(folder).locking(person) as held:
        finish_steps(held)
    lines = [
        f"{source} is in the study as {copy}" for source, copy in zip(runs, copies, strict=True)
    ]
    print_result({"paths": copies}, "\n".join(lines), as_json)


@command.command()
def randomise(
    folder: _Folder,
    out: Annotated[Path, typer.Option(help="A new CSV file, apart from the study's folder.")],
    people: Annotated[int, typer.Option(help="The least number of places, in each stratum.")],
    blocks: Annotated[
        list[int] | None,
        typer.Option(
            "--block", metavar="SIZE", help="May be repeated.  [default: 2 and 3 times the orders]"
        ),
    ] = None,
    strata: Annotated[
        list[str] | None, typer.Option("--stratum", metavar="NAME", help="May be repeated.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(min=0, help="Anybody who knows it can make the list again.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Make the list of arms, or of their orders, in permuted blocks, and so blind the sessions."""
    from onphase.study import open_study

    visible = open_study(folder).randomise(
        out, people, blocks=blocks or None, strata=strata or [], seed=seed
    )
    text = f"Wrote {out}. It is the only record of the arms, so keep a copy of it somewhere safe."
    if visible:
        text += (
            f"\nThe arms differ in {', '.join(visible)}. That cannot be hidden: the operator sees "
            "it, and each run's folder has it."
        )
    print_result({"path": str(out), "visible": visible}, text, as_json)


@command.command()
def merge(folder: _Folder, as_json: JsonFlag = False) -> None:
    """Merge the conflicting copies that a synced drive has left. Nothing is deleted."""
    from onphase.study import open_study

    done = open_study(folder).merge()
    print_result({"merged": done}, "\n".join(done) or "There is nothing to merge.", as_json)


@command.command()
def status(
    folder: _Folder,
    html: Annotated[
        Path | None, typer.Option(help="Also write an overview, with every run and note.")
    ] = None,
    date: DateOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Show each person's sessions, dose and values, and what comes next."""
    from onphase.cli._findings import print_rows
    from onphase.study import open_study, people_rows, status_headline

    study = open_study(folder)
    found = study.status(date=date)
    if html:
        from onphase.report import write_study_overview

        write_study_overview(found, study.methods(), html)
    if as_json:
        print_json(found)
        return
    if found["people"]:
        print_rows(people_rows(found))
    for problem in found["problems"]:
        console().print(problem, style="yellow", soft_wrap=True)
    console().print(status_headline(found), soft_wrap=True)


@command.command()
def methods(folder: _Folder, as_json: JsonFlag = False) -> None:
    """Write a methods paragraph from what was really run, with its citations."""
    from onphase.study import open_study

    text = open_study(folder).methods()
    print_result({"methods": text}, text, as_json)


def print_next(folder: Path, person: str, date: str | None, as_json: bool = False) -> None:
    """Say what comes next for a person."""
    from onphase.study import StudyFolder, advice_on_step, describe_person

    study = StudyFolder(folder)
    found = study.person(person)
    own = describe_person(found, study.settings, study.time_of(date))
    text = f"Next for {found.id}: {own['next'] or 'nothing, as all sessions are over'}."
    print_result(
        {"person": found.id, "next": own["next"]}, text + advice_on_step(study, found), as_json
    )
