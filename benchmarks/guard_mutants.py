"""Switch off each safety guard in turn, and see whether a test fails: `guard_mutants.py [WORD]`.

A guard is found in the source, and not listed by hand. It is an `if` that raises, refuses or
disarms, or a statement that calls a check, a revocation or a disarming. The tests are first run
once to learn which of them reach each guard. With a word, only guards whose description holds it
are tried. It needs `fork`.
"""

import ast
import gc
import os
import re
import signal
import sys
import time
import types
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from _pytest.runner import runtestprotocol

ROOT = Path(__file__).resolve().parents[1]
SDK = ROOT / "sdk/onphase"
SHELL = "arming calibrating emg ledger navigation preflight requests shell stimulator_watch"
SHELL += " stream trials watchdog"
FILES = [
    *sorted(SDK.glob("safety/_*.py")),
    SDK / "control/engine/_engine.py",
    *(SDK / f"control/shell/_{name}.py" for name in SHELL.split()),
    *(SDK / f"experiment/_{name}.py" for name in ("experiment", "overrides", "plausibility")),
    *(SDK / f"study/_{name}.py" for name in ("computer", "conflicts", "context", "day")),
    *sorted(SDK.glob("plan/_*.py")),
    *sorted(SDK.glob("launch/_*.py")),
]
TESTS = [
    f"tests/{name}" for name in ["safety", "control", "experiment", "launch", "motor", "study"]
]
LEFT_OUT = "not campaign and not golden and not test_rules and not test_replay and not test_run.py"
HUNG_CPU_S = 30
GUARD = re.compile(
    r"_?(require|check|judge|refuse|at_most|revoke|disarm|make_safe|lock_trigger|abort|admit"
    r"|raise_if|note_unasked|report_missed|inspect|end_train)(_|$)"
)


@dataclass(frozen=True)
class Guard:
    file: Path
    function: ast.FunctionDef | ast.AsyncFunctionDef
    node: ast.If | ast.Expr

    def __str__(self) -> str:
        text = ast.unparse(self.node.test if isinstance(self.node, ast.If) else self.node)
        return f"{self.file.relative_to(SDK)}:{self.node.lineno} {text[:70]}"

    def switch_off(self) -> None:
        """Give the function, as it is already imported, the code without this guard."""
        tree = ast.parse(self.file.read_text(encoding="utf-8"))
        for node in ast.walk(tree):
            if type(node) is type(self.node) and node.lineno == self.node.lineno:
                off = ast.copy_location(ast.Constant(False), node)
                setattr(node, "test" if isinstance(node, ast.If) else "value", off)
        first = min(each.lineno for each in [self.function, *self.function.decorator_list])
        where = (str(self.file), self.function.name, first)
        (code,) = (c for c in codes(compile(tree, self.file, "exec")) if place(c) == where)
        functions = [each for each in gc.get_objects() if isinstance(each, types.FunctionType)]
        (function,) = (each for each in functions if place(each.__code__) == where)
        function.__code__ = code


def place(code: types.CodeType) -> tuple[str, str, int]:
    return code.co_filename, code.co_name, code.co_firstlineno


def codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from codes(constant)


def calls_guard(statement: ast.AST) -> bool:
    if not isinstance(statement, ast.Expr):
        return False
    call = statement.value.value if isinstance(statement.value, ast.Await) else statement.value
    name = ast.unparse(call.func).rpartition(".")[2] if isinstance(call, ast.Call) else ""
    return bool(GUARD.match(name))


def forbids(statement: ast.stmt) -> bool:
    refuses = isinstance(statement, ast.Assign) and ast.unparse(statement.targets[0]) == "refusal"
    return isinstance(statement, ast.Raise) or refuses or calls_guard(statement)


def guards() -> Iterator[Guard]:
    for file in FILES:
        tree = ast.parse(file.read_text(encoding="utf-8"))
        classes = [each for each in tree.body if isinstance(each, ast.ClassDef)]
        for function in (each for scope in [tree, *classes] for each in scope.body):
            if isinstance(function, ast.FunctionDef | ast.AsyncFunctionDef):
                ifs = [n for n in ast.walk(function) if isinstance(n, ast.If)]
                ifs = [n for n in ifs if any(map(forbids, n.body))]
                alone = [n.body[0] for n in ifs if len(n.body) == 1]
                calls = [n for n in ast.walk(function) if calls_guard(n) and n not in alone]
                yield from (Guard(file, function, node) for node in [*ifs, *calls])


class Mutation:
    """A pytest plug-in that takes over the running of the collected tests."""

    def __init__(self, word: str) -> None:
        self.guards = [guard for guard in guards() if word in str(guard)]
        self.survivors: list[Guard] = []
        self.reached = defaultdict(dict)
        self.raised = defaultdict(dict)
        self.cost: dict[pytest.Item, float] = {}

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        for item in session.items:
            self.learn(item)
        for guard in self.guards:
            at = (str(guard.file), guard.node.lineno)
            body = (at[0], guard.node.body[0].lineno) if isinstance(guard.node, ast.If) else at
            groups = (self.raised[at], self.reached[body])
            quickest_first = [item for group in groups for item in sorted(group, key=self.cost.get)]
            if not self.is_noticed(guard, list(dict.fromkeys(quickest_first))):
                self.survivors.append(guard)
                os.write(2, f"No test fails without {guard}\n".encode())
        return True

    def learn(self, item: pytest.Item) -> None:
        files = {str(file) for file in FILES}

        def trace(frame, event, argument):
            if frame.f_code.co_filename not in files:
                return None
            if event == "line" or (event == "exception" and argument[0] is not StopIteration):
                seen = self.reached if event == "line" else self.raised
                seen[frame.f_code.co_filename, frame.f_lineno][item] = None
            return trace

        began = time.process_time()
        sys.settrace(trace)
        failed = failures(item)
        sys.settrace(None)
        self.cost[item] = time.process_time() - began
        if failed:
            os.write(2, f"Left out, as it fails anyway: {item.nodeid}\n{failed[0]}\n".encode())
            for items in (*self.reached.values(), *self.raised.values()):
                items.pop(item, None)

    def is_noticed(self, guard: Guard, items: list[pytest.Item]) -> bool:
        if child := os.fork():
            status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
            assert status != 2, f"{guard} could not be switched off"
            return status != 0
        status = 2
        try:
            guard.switch_off()
            status = int(any(map(fails_or_hangs, items)))
        finally:
            os._exit(status)


def fails_or_hangs(item: pytest.Item) -> bool:
    signal.setitimer(signal.ITIMER_PROF, HUNG_CPU_S)  # which ends the process
    return bool(failures(item))


def failures(item: pytest.Item) -> list[str]:
    item._initrequest()
    return [report.longreprtext for report in runtestprotocol(item, log=False) if report.failed]


def main(word: str = "") -> int:
    os.chdir(ROOT)
    mutation = Mutation(word)
    options = ["-q", "-m", "not slow", "-k", LEFT_OUT, "--timeout", "0", "-p", "no:cacheprovider"]
    if pytest.main([*options, *TESTS], plugins=[mutation]) not in (0, 5):
        return 2
    count = len(mutation.guards)
    print(f"{count - len(mutation.survivors)} of {count} guards fail a test when switched off.")
    return int(bool(mutation.survivors))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
