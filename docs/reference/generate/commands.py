"""The options of `tdagwph` and of the WSe2 script."""

import argparse
import inspect
import re
import runpy
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import click

from aiida_tdagwph.cli import main
from docs.reference.generate.markdown import Section

SCRIPT = Path(__file__).parents[3] / "wse2_workchain.py"


def _option(option: click.Option, context: click.Context) -> tuple[str, str, str]:
    value = "" if option.is_flag else " " + option.make_metavar(context).removesuffix(" RANGE")
    text, _, stated = (option.help or "").partition("[default: ")
    default = "" if option.is_flag or not isinstance(option.default, str | int | float) else f"`{option.default}`"
    default = "required" if option.required else stated.removesuffix("]") or default
    return f"`{', '.join(option.opts)}{value.replace('|', ', ')}`", default, text.strip()


def _commands(context: click.Context) -> Iterator[Section]:
    command = context.command
    usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
    options = [option for option in command.params if isinstance(option, click.Option) and not option.hidden]
    yield Section(
        context.command_path,
        f"`{usage}`\n\n{inspect.cleandoc(command.help or '')}",
        ("option", "default", "description"),
        [_option(option, context) for option in options],
    )
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            if (child := command.get_command(context, name)) and not child.hidden:
                yield from _commands(click.Context(child, context, name))


def _script() -> Section:
    """The script parses its arguments as soon as it has built its parser, so it is stopped there."""
    parse = runpy.run_path(str(SCRIPT))["parse_arguments"]
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit) as call:
        try:
            parse()
        except SystemExit:
            parser = call.call_args.args[0]
    rows = []
    for action in parser._actions:
        text, default = re.fullmatch(r"(.*?) ?(?:\[([^\[]*)\])?", action.help or "").groups("")
        flag = ", ".join(action.option_strings) + f" {action.metavar or action.dest.upper()}" * (action.nargs != 0)
        choices = action.choices and f"one of {', '.join(action.choices)}"
        rows.append((f"`{flag}`", default, "; ".join(filter(None, (choices, text)))))
    return Section(SCRIPT.name, f"`{parser.prog} [OPTIONS]`", ("option", "default", "description"), rows)


def sections() -> list[Section]:
    title = Section("Commands", "Each command prints its part of this page with `--help`.", level=1)
    return [title, *_commands(click.Context(main, info_name="tdagwph")), _script()]
