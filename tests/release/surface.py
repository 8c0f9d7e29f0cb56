"""The public interface as lines of text, each a promise. `python -m tests.release.surface` prints them."""

import argparse
import contextlib
import dataclasses
import inspect
import io
import re
from unittest import mock

import jaxstoch as js
from jaxstoch.cli import main


def _arguments(name, function):
    """A line for each argument, with its place and default; and one for those that must be given."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, p in enumerate(parameters):
        where = place if p.kind is p.POSITIONAL_OR_KEYWORD else p.kind.description
        default = "Precision()" if p.default == js.Precision() else repr(p.default)
        yield f"{name}({p.name}) at {where}" + ("" if p.default is p.empty else f" = {default}")
    needed = [p.name for p in parameters if p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    yield f"{name} needs ({', '.join(needed)})"


def _members(name, kind):
    """A result's documented fields, its properties and its methods."""
    for field in re.findall(r"^ {4}(\w+): ", inspect.getdoc(kind), re.MULTILINE):
        assert field in (getattr(kind, "_fields", None) or [f.name for f in dataclasses.fields(kind)])
        yield f"{name}.{field}"
    if hasattr(kind, "_fields"):  # programs may unpack a named tuple
        yield f"{name} unpacks as ({', '.join(kind._fields)})"
    for member, value in vars(kind).items():
        if not member.startswith("_") and isinstance(value, property):
            yield f"{name}.{member}"
        elif not member.startswith("_") and inspect.isfunction(value):
            yield from _arguments(f"{name}.{member}", value)


def _flags():
    """Every flag of every command, with what it takes."""
    owners, commands = {}, {}
    add_argument, init = argparse.ArgumentParser.add_argument, argparse.ArgumentParser.__init__
    add_group = argparse.ArgumentParser.add_argument_group

    def recording(parser, add):
        def record(*names, **options):
            action = add(*names, **options)
            owners.setdefault(parser, []).append(action)
            return action

        return record

    def group(parser, *arguments, **options):
        made = add_group(parser, *arguments, **options)
        made.add_argument = recording(parser, made.add_argument)
        return made

    def start(parser, *arguments, **options):
        init(parser, *arguments, **options)
        commands[parser] = options.get("parents", [])

    with (
        mock.patch.multiple(
            argparse.ArgumentParser,
            __init__=start,
            add_argument_group=group,
            add_argument=lambda parser, *a, **k: recording(parser, add_argument.__get__(parser))(*a, **k),
        ),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        main([])
    for parser, parents in commands.items():
        actions = [action for owner in (*parents, parser) for action in owners.get(owner, [])]
        if parser.add_help:
            for action in actions:
                flag = f"{parser.prog} {(action.option_strings or [action.dest])[-1]}"
                yield f"{flag} takes {action.nargs} = {action.default!r}"
                yield from (f"{flag} {choice}" for choice in action.choices or ())
            yield f"{parser.prog} needs ({', '.join(action.dest for action in actions if action.required)})"


def surface(results):
    """The lines, given the types of results by name."""
    lines = [f"Status.{status.name} = {status.value}" for status in js.Status]
    lines += [f"Doubt.{doubt.name} = {doubt.value}" for doubt in js.Doubt]
    lines += [f"{kind.__name__} is a {kind.__base__.__name__}" for kind in (js.JaxstochError, js.JaxstochWarning)]
    names = {name: getattr(js, name) for name in js.__all__ if name not in results}
    names |= {f"plot.{name}": getattr(js.plot, name) for name in js.plot.__all__}
    for name, value in names.items():
        lines.append(name)
        if inspect.isfunction(value) or dataclasses.is_dataclass(value):
            lines += _arguments(name, value)
    for method in ("parameters", "replace"):
        lines += _arguments(f"Model.{method}", getattr(js.Potential, method))
    for name, kind in results.items():
        lines += _members(name, kind)
    return [*lines, *_flags()]


def result_types():
    """The exported types that the library makes, and users do not."""
    made_by_users = (js.Model, js.Precision, js.Status, Exception)
    kinds = {name: getattr(js, name) for name in js.__all__}
    return {name: x for name, x in kinds.items() if inspect.isclass(x) and not issubclass(x, made_by_users)}


if __name__ == "__main__":
    print("\n".join(surface(result_types())))
