"""The base class of a campaign file's tables, and the types that their keys share."""

from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


Value = bool | int | float | str
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Columns = Annotated[list[str], BeforeValidator(as_list)]
Values = Annotated[list[Value], BeforeValidator(as_list)]
Prediction = str | list[str] | dict[str, str]  # a column, several, or one for each class


def prediction_columns(prediction: Prediction | None) -> list[str]:
    if isinstance(prediction, dict):
        return list(prediction.values())
    return [prediction] if isinstance(prediction, str) else list(prediction or [])
