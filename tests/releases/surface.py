"""Lists what programs may rely on: names with their arguments, commands with their flags, and study keys."""

import dataclasses
import importlib
import inspect

import typer.main
from pydantic import BaseModel

from ldpstream.cli.main import app
from ldpstream.schemas import Study

PACKAGES = ("analysis", "devices", "protocol", "schemas", "transforms")


def surface():
    return {"python": dict(_python()), "commands": dict(_commands()), "keys": dict(_keys(Study, ""))}


def _python():
    for package in PACKAGES:
        module = importlib.import_module(f"ldpstream.{package}")
        for name in module.__all__:
            thing, path = getattr(module, name), f"{package}.{name}"
            if thing is Study or (inspect.isclass(thing) and issubclass(thing, Exception)):
                yield path, []
                continue
            yield path, _parameters(thing)
            members = vars(thing) if inspect.isclass(thing) and not dataclasses.is_dataclass(thing) else {}
            for member, value in members.items():
                if not member.startswith("_") and member != "expand":
                    yield f"{path}.{member}", _parameters(value) if callable(value) else []


def _parameters(function):
    return [
        f"{'*' * (each.kind is each.KEYWORD_ONLY)}{each.name}"
        + ("" if each.default is each.empty else f"={getattr(each.default, '__name__', each.default)!r}")
        for each in inspect.signature(function).parameters.values()
    ]


def _commands():
    for name, command in typer.main.get_command(app).commands.items():
        yield name, [_flag(parameter) for parameter in command.params]


def _flag(parameter):
    name = f"*{parameter.opts[0]}" if parameter.opts[0].startswith("--") else "argument"
    return name if parameter.required else f"{name}={parameter.default}"


def _keys(section, prefix):
    for name, field in section.model_fields.items():
        if inspect.isclass(field.annotation) and issubclass(field.annotation, BaseModel):
            yield from _keys(field.annotation, f"{name}.")
        else:
            yield f"{prefix}{name}", "required" if field.is_required() else repr(field.default)
