"""Settle one choice of `opal init`: by its flag, by asking at a terminal, or by the guess."""

import sys
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import TypeVar

import typer

from opal_cli.output import say
from opal_lib.core.errors import OpalError

_T = TypeVar("_T")
_MOST_SHOWN = 12


@dataclass
class Answers:
    flags: dict[str, list[str]]  # those that were given, by their names without the dashes
    at_terminal: bool

    def one(
        self,
        flag: str,
        question: str | None,
        guess: str | None,
        read: Callable[[str], _T],
        optional: bool = False,
    ) -> _T | None:
        """`read` checks an answer. With no question, nothing is asked."""

        def read_last(values: list[str]) -> _T | None:
            is_none = not values or (optional and _says_none(values))
            return None if is_none else read(values[-1])

        guessed = [] if guess is None else [guess]
        return self._settle(flag, question, guessed, lambda values: values, read_last)

    def several(
        self,
        flag: str,
        question: str | None,
        guess: list[str],
        read: Callable[[list[str]], _T],
        known: Collection[str] = (),
    ) -> _T:
        """Commas separate the items, except inside one of `known`."""
        return self._settle(flag, question, guess, lambda values: items(values, known), read)

    def _settle(
        self,
        flag: str,
        question: str | None,
        guess: list[str],
        split: Callable[[list[str]], list[str]],
        read: Callable[[list[str]], _T],
    ) -> _T:
        if flag in self.flags or not (self.at_terminal and question):
            try:
                return read(split(self.flags[flag]) if flag in self.flags else guess)
            except OpalError as error:
                raise OpalError(f"--{flag}: {error}") from None
        while True:
            typed = _ask(question, guess)
            try:
                return read(split([typed]) if typed else guess)
            except OpalError as error:
                say(f"  {error}")


def _ask(question: str, guess: list[str]) -> str:
    more = f" and {len(guess) - _MOST_SHOWN:,} more" * (len(guess) > _MOST_SHOWN)
    say(f"{question} [{', '.join(guess[:_MOST_SHOWN]) or 'none'}{more}]")
    try:
        return input("> ").strip()
    except (EOFError, KeyboardInterrupt):
        say("\nNothing was written.")
        raise typer.Exit(130) from None


def is_at_terminal() -> bool:
    return all(stream is not None and stream.isatty() for stream in (sys.stdin, sys.stdout))


def _says_none(values: list[str]) -> bool:
    return [value.strip().lower() for value in values] in (["none"], [""])


def items(values: list[str], known: Collection[str] = ()) -> list[str]:
    """
    >>> items(["a, b", "dose, mg,c"], known=["dose, mg"]), items(["none"])
    (['a', 'b', 'dose, mg', 'c'], [])
    """
    if _says_none(values) and values[0] not in known:
        return []
    found = []
    for value in values:
        pieces = value.split(",")
        while pieces:
            whole = (k for k in range(len(pieces), 1, -1) if ",".join(pieces[:k]).strip() in known)
            count = next(whole, 1)
            found.append(",".join(pieces[:count]).strip())
            pieces = pieces[count:]
    return list(filter(None, found))
