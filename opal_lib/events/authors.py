"""Who is behind an event. The name is a claim: nothing here authenticates it."""

import getpass
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import NamedTuple, TypeVar

from opal_lib.core.errors import OpalError
from opal_lib.events import types
from opal_lib.events.types import Event

AnEvent = TypeVar("AnEvent", bound=Event)

_VARIABLE = "OPAL_AUTHOR"
LONGEST_NAME = 200  # MLflow keeps 256 characters of a run's user


class _Attribution(NamedTuple):
    author: str | None
    reason: str | None


_current: ContextVar[_Attribution | None] = ContextVar("attribution", default=None)


@contextmanager
def attributed(author: str | None, reason: str | None = None) -> Iterator[None]:
    """Say who makes the decisions that are recorded within the block.

    One command can record several, such as a change of settings before the withdrawal that it was
    asked for.

    Args:
        author: The default is `OPAL_AUTHOR`, or else the login name.
        reason: For a start or a change of settings. Other decisions are given their own.
    """
    author = None if author is None else checked_name(author)
    token = _current.set(_Attribution(author, optional_reason(reason)))
    try:
        yield
    finally:
        _current.reset(token)


def checked_name(name: str, source: str = "The author") -> str:
    """
    >>> checked_name(" the assay  lead ")
    'the assay lead'
    """
    if not isinstance(name, str) or not (name := " ".join(name.split())):
        raise OpalError(f"{source} must be a name or a role. It goes into the ledger.")
    if len(name) > LONGEST_NAME:
        raise OpalError(f"{source} has {len(name):,} characters, and may have {LONGEST_NAME}.")
    # Joiners are part of some scripts. Other invisible characters could disguise a name.
    if hidden := [c for c in name if not c.isprintable() and c not in "\u200c\u200d"]:
        raise OpalError(f"{source} has the character {hidden[0]!a}, which cannot be shown.")
    return name


def optional_reason(reason: str | None) -> str | None:
    if not isinstance(reason, str | None):
        raise OpalError(f"The reason must be text, not {reason!r}.")
    return (reason or "").strip() or None


def _default_author() -> str | None:
    if name := os.environ.get(_VARIABLE, "").strip():
        return checked_name(name, _VARIABLE)
    try:
        return checked_name(getpass.getuser())
    except (ImportError, KeyError, OSError, OpalError):  # a container's user may have no name
        return None


def is_decision(event: Event) -> bool:
    """Whether a person chose this, as opposed to the algorithm, a rule or a deadline."""
    if isinstance(event, types.RoundClosed | types.Stopped):
        return event.cause == "command"
    return isinstance(
        event,
        types.Started
        | types.SettingsChanged
        | types.PoolCompleted
        | types.BudgetChanged
        | types.Resolved
        | types.DeliveryDecision
        | types.Confirmed
        | types.Approved,
    )


def _is_given_in_python(event: Event) -> bool:
    if type(event) is types.RowsAdded:
        return not event.files
    return type(event) is types.ResultsRead and not event.files


def with_author(event: AnEvent) -> AnEvent:
    """A decision, or rows or labels given in Python, with its author. Other events have none."""
    if not (is_decision(event) or _is_given_in_python(event)):
        return event
    author, reason = _current.get() or (None, None)
    event = replace(event, author=author or _default_author())
    if isinstance(event, types.Started | types.SettingsChanged) and reason:
        return replace(event, reason=reason)
    return event
