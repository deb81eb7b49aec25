"""The kinds of label, by the name that `label.type` gives."""

from collections.abc import Mapping
from typing import Any

from pydantic import field_validator

from opal_lib.core.errors import suggestion
from opal_lib.labels.base import Label
from opal_lib.labels.binary import BinaryLabel
from opal_lib.labels.categorical import CategoricalLabel
from opal_lib.labels.continuous import ContinuousLabel

LABEL_KINDS: dict[str, type[Label]] = {
    "binary": BinaryLabel,
    "continuous": ContinuousLabel,
    "categorical": CategoricalLabel,
}


class _UnknownKind(Label):
    """Never passes validation, but reports the table's other mistakes along with its type."""

    @field_validator("type")
    @classmethod
    def _refuse(cls, name: str) -> str:
        raise ValueError(
            f"{name!r} is not one of {', '.join(LABEL_KINDS)}.{suggestion(name, LABEL_KINDS)}"
        )


def label_of_keys(keys: Any) -> Label:
    """The label that a `[label]` table describes. Raises pydantic's `ValidationError`."""
    if isinstance(keys, Label):
        return keys
    name = str(keys.get("type")) if isinstance(keys, Mapping) else ""
    return LABEL_KINDS.get(name, _UnknownKind).model_validate(keys)
