"""The entry point: the list of commands, and errors as one message."""

import atexit
import gc
import os
import re
import sys
import warnings
from typing import Annotated

import typer

from opal_cli.commands import decide, doctor, review, run, serve, study
from opal_cli.init.command import LIST_OPTIONS, init
from opal_cli.output import fail
from opal_lib.core.errors import OpalError

app = typer.Typer(
    help="Choose which rows to label, and get the narrowest honest interval for the budget.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS = (
    *(run.demo, init, study.plan, study.simulate, run.run),
    *(review.status, review.report, review.audit),
    *(decide.approve, decide.resolve, decide.confirm, decide.withdraw, decide.reinstate),
    *(decide.close, decide.stop, decide.budget, decide.complete_pool),
    *(serve.start, serve.serve, serve.ui, doctor.doctor, review.record),
)
for _command in _COMMANDS:
    # A negative result, such as -0.3, is a value and not an option.
    app.command(context_settings={"ignore_unknown_options": _command is decide.resolve})(_command)

_LIST_OPTIONS = ("--methods", "--budgets", *LIST_OPTIONS)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"opal {version('opal-labeling')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def _with_lists_joined(arguments: list[str]) -> list[str]:
    """Let `--budgets 100 200` mean `--budgets 100,200`."""
    joined: list[str] = []
    for argument in arguments:
        continues = len(joined) > 1 and joined[-2] in _LIST_OPTIONS
        is_place = os.path.isfile(argument) or "://" in argument or argument.endswith("/")
        if continues and not (is_place or re.match(r"-\D", argument)):
            joined[-1] += f",{argument}"
        else:
            joined.append(argument)
    return joined


def main() -> None:
    # Skip the garbage collection at exit, which can take seconds.
    atexit.register(gc.freeze)
    debugging = bool(os.environ.get("OPAL_DEBUG"))
    if not debugging:
        warnings.simplefilter("ignore")
        os.environ.setdefault("PYTHONWARNINGS", "ignore")
    try:
        app(_with_lists_joined(sys.argv[1:]), prog_name="opal")
    except Exception as error:
        if debugging:
            raise
        if isinstance(error, OpalError):
            fail(str(error))
        elif isinstance(error, OSError) and error.strerror:
            fail(f"{error.filename or 'A file'} cannot be used: {error.strerror}.")
        else:
            fail(
                f"Unexpected {type(error).__name__}: {error}. Nothing in the store is lost. "
                "Set OPAL_DEBUG=1 to see the traceback."
            )
        sys.exit(1)
