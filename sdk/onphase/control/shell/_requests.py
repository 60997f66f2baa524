"""The one way to the operator, for the run and for its drivers. All of it goes into the log."""

import asyncio
import contextlib
import itertools
from collections.abc import Callable, Iterator

from onphase.control.api._commands import Answer
from onphase.control.api._records import Answered, Record, Request, Told
from onphase.devices import AbsentOperator, Alarm, DeviceContext, Operator, RequestKind


class OperatorRequests:
    """Puts requests to the operator one at a time, and answers in advance only what may be.

    Args:
        operator: Who is asked and told.
        confirmed: Whether consent has been given in advance. Until the run is under way, that
            also confirms the drivers' manual set-up steps.
        publish: Takes each request, answer and message as a record.
    """

    def __init__(
        self,
        operator: Operator,
        confirmed: bool,
        publish: Callable[[Record], None] = lambda record: None,
    ) -> None:
        self._operator = operator
        self._confirmed = confirmed
        self._publish = publish
        self._ids = itertools.count(1)
        self._turn = asyncio.Lock()
        self._open: tuple[int, asyncio.Future[bool]] | None = None
        self.under_way = False
        """Whether the stimulator has been armed, after which no manual step is assumed."""
        self.actions_assumed = 0
        """How many of the drivers' requests for an action were answered in advance."""

    @property
    def can_answer(self) -> bool:
        """False if it is known that nobody will answer a request."""
        return self._operator.can_answer

    @property
    def is_asking(self) -> bool:
        """Whether a request is open."""
        return self._open is not None

    @contextlib.contextmanager
    def serving(self, context: DeviceContext) -> Iterator[None]:
        """Be the operator of a rig's drivers for a while."""
        own = context.operator
        context.operator = self
        try:
            yield
        finally:
            context.operator = own

    def tell(self, message: str) -> None:
        """Say something that must not be missed."""
        self.show(message)
        self._publish(Told(str(message), message.lasts if isinstance(message, Alarm) else None))

    async def request(self, question: str, kind: RequestKind) -> bool:
        """A driver's question."""
        if self._confirmed and kind == "action" and not self.under_way:
            self.actions_assumed += 1
            return self._answer_in_advance(question, kind)
        return await self.ask(question, kind)

    async def ask(self, question: str, kind: RequestKind) -> bool:
        """The run's own question. Only consent is ever answered in advance."""
        if self._confirmed and kind == "consent":
            return self._answer_in_advance(question, kind)
        async with self._turn:
            number = next(self._ids)
            commanded: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
            self._open = (number, commanded)
            answer = Answered(number, False, "withdrawn")
            try:
                self._publish(request := Request(number, kind, question))
                answer = Answered(number, await self._first_answer(request, commanded), "operator")
            finally:
                self._open = None
                self._publish(answer)
            return answer.agreed

    def answer(self, answer: Answer) -> str | None:
        """Take an answer that came as a command. Gives the reason if it answers nothing."""
        if self._open is None or self._open[0] != answer.id or self._open[1].done():
            return f"Request {answer.id} is not open."
        self._open[1].set_result(answer.agreed is True)
        return None

    async def _first_answer(self, request: Request, commanded: "asyncio.Future[bool]") -> bool:
        spoken = asyncio.ensure_future(self._operator.request(request.text, request.kind))
        try:
            await asyncio.wait([spoken, commanded], return_when=asyncio.FIRST_COMPLETED)
        finally:
            spoken.cancel()
            await asyncio.gather(spoken, return_exceptions=True)
        given = [
            each.result() for each in (commanded, spoken) if each.done() and not each.cancelled()
        ]
        return bool(given) and all(given)

    def _answer_in_advance(self, question: str, kind: RequestKind) -> bool:
        number = next(self._ids)
        self._publish(Request(number, kind, question))
        self._publish(Answered(number, True, "advance"))
        self.show(f"{question} Yes, as given in advance.")
        return True

    def show(self, message: str) -> None:
        """Say something routine, which the log has in another form."""
        try:
            self._operator.tell(message)
        except Exception:  # a broken screen must neither lose the message nor stop a disarming
            AbsentOperator().tell(message)
