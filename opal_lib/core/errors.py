"""The errors a user can cause, and so can fix."""

from collections.abc import Iterable
from difflib import get_close_matches


class OpalError(Exception):
    """A mistake that the user can put right. The message gives the place, the cause and the fix.

    Examples:
        >>> from opal_lib import Quantile
        >>> try:
        ...     Quantile(2)
        ... except OpalError as error:
        ...     print(error)
        q must lie strictly between 0 and 1, not 2.
    """


class StoreError(OpalError):
    """The store could not be read or written. If `transient`, trying again later may succeed."""

    transient = True


class StoreRefused(StoreError):
    """The store will fail in the same way until a person acts, as for a missing permission."""

    transient = False


class UnreadableObject(StoreRefused):
    """One object cannot be read, though the store itself may be sound."""


class ModelWarning(UserWarning):
    """A model failed and was left out. The interval is still valid, but it may be wider."""


def listed(items: Iterable[object], limit: int = 8) -> str:
    """Quote the first few items for a message.

    >>> listed("abc", limit=2)
    "'a', 'b' and 1 more"
    """
    names = [repr(str(item)[:80]) for item in items]
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or nothing if none is near."""
    nearest = get_close_matches(word, list(choices), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""
