"""The process of a run that was started from the console's page."""

import contextlib

from onphase._core.errors import OnphaseError
from onphase._core.pipe import Pipe
from onphase.console._link import Link, explain
from onphase.console._messages import Closed
from onphase.launch import launch

_LAST_RECORDS_S = 10.0


def main() -> None:
    """Take a `RunRequest` from the server, and run."""
    pipe = Pipe.to_parent()
    request = pipe.receive()
    if request is None:
        return
    try:
        handle = launch(request, passes_signals_on=False)
    except (OnphaseError, OSError) as error:
        pipe.send(Closed(explain(error)))
        return
    with handle:
        link = Link(handle, pipe, only_operator=True)
        with contextlib.suppress(OnphaseError):  # The link tells the page of it.
            handle.wait()
    link.join(_LAST_RECORDS_S)


if __name__ == "__main__":
    main()
