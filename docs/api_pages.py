"""The API's pages, one for each package, from the docstrings of its public names."""

import ast
import dataclasses
import enum
import functools
import importlib
import inspect
import itertools
import sys
from collections.abc import Iterator
from typing import Any

import docstring_parser
from api_surface import BUILT, PACKAGES, members, method, public_bases, public_names

NOTICE = "<!-- Written by make_reference.py from the code. -->"
UNEXPLAINED = "(not explained)"


def index_page() -> str:
    lines = [
        "# Python API",
        "",
        NOTICE,
        "",
        "These names are public, and a program written against them keeps working. What begins",
        "with `_` is private, but for the methods that [a driver writes](writing-a-driver.md).",
        "A class that is shown with no arguments is built by onphase, or from its fields.",
        "",
        "| Package | What it holds |",
        "|---|---|",
    ]
    for package in PACKAGES:
        lines.append(f"| [`{package}`](api/{package}.md) | {_summary(package)} |")
    return "\n".join(lines) + "\n"


def package_page(package: str) -> str:
    earlier = PACKAGES[: PACKAGES.index(package)]
    homes = {id(thing): each for each in earlier[::-1] for _, thing in public_names(each)}
    blocks = [f"# {package}", NOTICE, _summary(package)]
    for name, thing in public_names(package):
        blocks.append(f"## `{name}`")
        if home := homes.get(id(thing)):
            blocks.append(f"The same as in [`{home}`]({home}.md#{name.lower()}).")
        elif inspect.isfunction(thing):
            blocks += _function(name, thing, inspect.getdoc(thing))
        elif inspect.isclass(thing) and thing.__module__.startswith("onphase"):
            blocks += _class(name, thing)
        else:
            blocks.append(_constant(package, name))
    return "\n\n".join(block for block in blocks if block) + "\n"


def _summary(package: str) -> str:
    return (importlib.import_module(package).__doc__ or "").partition("\n")[0]


def _function(name: str, function: Any, text: str | None) -> Iterator[str]:
    parameters = [
        each.replace(annotation=each.empty, default=_shown(each.default))
        for each in inspect.signature(function).parameters.values()
        if each.name not in ("self", "cls") and not each.name.startswith("_")
    ]
    awaited = "await " if inspect.iscoroutinefunction(function) else ""
    yield f"`{awaited}{name}{inspect.Signature(parameters)}`"
    parsed = docstring_parser.parse(text or "", docstring_parser.Style.GOOGLE)
    yield _prose(parsed)
    explained = {
        each.strip(" *"): entry.description
        for entry in parsed.params
        if entry.args[0] != "attribute"
        for each in entry.arg_name.split(",")
    }
    # An argument that the text names in code font is explained there.
    names = [p.name for p in parameters if p.name in explained or f"`{p.name}`" not in (text or "")]
    yield _items((f"`{each}`", explained.get(each)) for each in names)
    yield from _outcomes(parsed)


def _class(name: str, kind: type) -> Iterator[str]:
    yield "".join(f"Derives from `{base.__name__}`." for base in public_bases(kind)[:1])
    text = inspect.cleandoc(ast.get_docstring(_definition(kind)) or "")
    parsed = docstring_parser.parse(text, docstring_parser.Style.GOOGLE)
    takes_arguments = "__init__" in vars(kind) or kind.__name__ == "OnphaseError"
    if kind.__name__ in BUILT.split() and takes_arguments and not dataclasses.is_dataclass(kind):
        yield from _function(name, kind.__init__, text)
    else:
        yield _prose(parsed)
        yield from _outcomes(parsed)
    fields = [each for each in members(kind) if not method(kind, each)]
    yield _items((f"`{each}`", field_text(kind, each)) for each in fields)
    for member in members(kind):
        if function := method(kind, member):
            yield f"### `{name}.{member}`"
            yield from _function(member, function, inspect.getdoc(getattr(kind, member)))


def field_text(kind: type, name: str) -> str | None:
    """What the source says of a field or a property."""
    value = inspect.getattr_static(kind, name, None)
    for base in (each for each in kind.__mro__ if each.__module__.startswith("onphase")):
        definition = _definition(base)
        listed = docstring_parser.parse(
            ast.get_docstring(definition) or "", docstring_parser.Style.GOOGLE
        )
        for entry in listed.params:
            if name in entry.arg_name.replace(",", " ").split():
                return entry.description
        if text := _attribute_texts(definition).get(name):
            return text
    is_wrapped = hasattr(value, "__wrapped__")  # such as a pytest fixture
    if isinstance(value, property | functools.cached_property | type) or is_wrapped:
        return inspect.getdoc(value)
    if issubclass(kind, enum.Enum):
        return f"`{kind[name].value!r}`"
    return getattr(getattr(kind, "model_fields", {}).get(name), "description", None)


def _constant(package: str, name: str) -> str:
    """The text under the assignment of a constant or a type, in whichever module makes it."""
    modules = (module for key, module in list(sys.modules.items()) if key.startswith(package))
    texts = (_attribute_texts(_source(module)).get(name) for module in modules)
    return next((text for text in texts if text), UNEXPLAINED)


@functools.cache
def _source(module: Any) -> ast.Module:
    return ast.parse(inspect.getsource(module))


@functools.cache
def _definition(kind: type) -> ast.ClassDef:
    nodes = ast.walk(_source(sys.modules[kind.__module__]))
    return next(n for n in nodes if isinstance(n, ast.ClassDef) and n.name == kind.__name__)


def _attribute_texts(scope: ast.Module | ast.ClassDef) -> dict[str, str]:
    """The strings that stand right under assignments, by the name assigned to."""
    texts = {}
    for first, second in itertools.pairwise(scope.body):
        if isinstance(first, ast.Assign | ast.AnnAssign) and isinstance(second, ast.Expr):
            target = first.targets[0] if isinstance(first, ast.Assign) else first.target
            texts[ast.unparse(target)] = inspect.cleandoc(getattr(second.value, "value", ""))
    return texts


def _prose(parsed: docstring_parser.Docstring) -> str:
    return (parsed.description or UNEXPLAINED).strip()


def _outcomes(parsed: docstring_parser.Docstring) -> Iterator[str]:
    if parsed.returns:
        verb = "Yields" if parsed.returns.is_generator else "Returns"
        before = f"{parsed.returns.type_name}: " if parsed.returns.type_name else ""
        yield f"{verb}: {before}{_one_line(parsed.returns.description)}"
    for entry in parsed.raises:
        yield f"Raises `{entry.type_name}`: {_one_line(entry.description)}"


def _items(pairs: Iterator[tuple[str, str | None]]) -> str:
    return "\n".join(f"- {name}: {_one_line(text)}" for name, text in pairs)


def _one_line(text: str | None) -> str:
    return " ".join((text or UNEXPLAINED).split())


class _Ellipsis:
    def __repr__(self) -> str:
        return "..."


def _shown(default: Any) -> Any:
    """A default as it is if it is plain data, and otherwise as an ellipsis."""
    is_plain = default is None or type(default) in (bool, int, float, str, tuple)
    return default if is_plain or default is inspect.Parameter.empty else _Ellipsis()
