"""How --help is laid out. Typer keeps the types of a context and a formatter private, so they are `Any` here."""

from itertools import groupby
from typing import Any

from typer.core import TyperArgument, TyperCommand, TyperGroup


class Overview(TyperGroup):
    """Lists commands under headings, each with its whole summary, and answers --version."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        # Typer imports pydantic as soon as it reads a flag's default, so these are answered before it does.
        match args:
            case ["--version", *_]:
                from importlib.metadata import version

                print(f"ldpstream {version('ldpstream')}")
                ctx.exit()
            case [name, "--help"] if name in self.commands:
                self.commands[name].make_context(name, ["--help"], parent=ctx)
        return super().parse_args(ctx, args)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        self.format_commands(ctx, formatter)
        with formatter.section("Options"):
            formatter.write_dl([("--version", "Show the version and exit."), ("--help", "Show this message and exit.")])

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        commands = [command for command in self.commands.values() if isinstance(command, Command)]
        width = max(map(len, self.commands))
        for heading, group in groupby(commands, key=lambda command: command.rich_help_panel):
            with formatter.section(heading):
                formatter.write_dl([(f"{command.name:{width}}", command.summary) for command in group])


class Command(TyperCommand):
    """Shows arguments as they are typed, without Python's names for their types."""

    @property
    def summary(self) -> str:
        """The first line of its description."""
        return (self.help or "").partition("\n")[0]

    @property
    def _arguments(self) -> list[TyperArgument]:
        return [parameter for parameter in self.params if isinstance(parameter, TyperArgument)]

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["[OPTIONS]", *(str(argument.metavar) for argument in self._arguments)]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        if self._arguments:
            with formatter.section("Arguments"):
                formatter.write_dl([(argument.metavar, argument.help) for argument in self._arguments])
        flags = [parameter for parameter in self.get_params(ctx) if not isinstance(parameter, TyperArgument)]
        with formatter.section("Options"):
            formatter.write_dl([flag.get_help_record(ctx) for flag in flags])
