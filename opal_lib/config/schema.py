"""A whole campaign file, and the rules that tie its tables together."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from opal_lib.columns.names import column_key
from opal_lib.config.estimand_keys import ERROR_METRICS
from opal_lib.config.sections import (
    EstimandSettings,
    LabSettings,
    ModelSettings,
    PilotSettings,
    PolicySettings,
    PoolSettings,
    StopSettings,
)
from opal_lib.core.errors import listed
from opal_lib.core.settings import Prediction, Section, Whole, as_list, prediction_columns
from opal_lib.labels.base import Label
from opal_lib.labels.kinds import label_of_keys

_Label = Annotated[Label, BeforeValidator(label_of_keys)]
_LabColumn = Literal["id", "label", "unit", "sign"]


class Design(Section):
    """A whole campaign file."""

    name: str = Field(default="campaign", pattern=r"^\w[\w .-]{0,99}$")
    budget: Whole = Field(ge=2)
    batch_size: Whole | None = Field(default=None, ge=1)
    alpha: float = Field(default=0.05, gt=0, le=0.5)
    seed: Whole | None = Field(default=None, ge=0)
    store: str | None = None
    mode: Literal["sequential", "batch"] = "sequential"
    estimator: Literal["one_step", "tmle"] = "one_step"
    interval: Literal["corrected", "symmetric"] = "corrected"
    cost_per_label: float | None = Field(default=None, gt=0)
    pool: PoolSettings = PoolSettings()
    labels: Annotated[list[_Label], BeforeValidator(as_list), Field(min_length=1, alias="label")]
    estimand: Annotated[list[EstimandSettings], BeforeValidator(as_list), Field(min_length=1)]
    model: ModelSettings = ModelSettings()
    policy: PolicySettings = PolicySettings()
    pilot: PilotSettings = PilotSettings()
    lab: LabSettings = LabSettings()
    stop: StopSettings = StopSettings()

    @property
    def round_size(self) -> int:
        return self.batch_size or math.ceil(self.budget / 5)

    def settings(self, **options: Any) -> dict[str, Any]:
        """The keys, as a campaign file has them."""
        return self.model_dump(mode="json", by_alias=True, **options)

    def label_number(self, column: str | None) -> int | None:
        """The place in `labels` of the label with this column, if there is one."""
        keys = [column_key(label.column) for label in self.labels]
        return keys.index(column_key(column)) if column and column_key(column) in keys else None

    def labels_used(self, estimand: EstimandSettings) -> tuple[int | None, int | None]:
        """The label that is an estimand's outcome, and a second one that it reads.

        The second is its group, a covariate or `versus`. With `outcome`, there is no first.
        """
        names = (estimand.group, *estimand.covariates, estimand.versus)
        second = next((k for k in map(self.label_number, names) if k is not None), None)
        if estimand.outcome:
            return self.label_number(estimand.outcome), second
        if estimand.label is None and len(self.labels) == 2 and second is not None:
            return 1 - second, second
        return self.label_number(estimand.label) if estimand.label else 0, second

    def for_label(self, number: int) -> "LabelDesign":
        return LabelDesign(self, number)

    def each_label(self) -> list["LabelDesign"]:
        return [LabelDesign(self, number) for number in range(len(self.labels))]

    def has_prediction(self) -> bool:
        return any(own.predictions for own in self.each_label())

    def _in_pool(self, names: Iterable[str | None]) -> list[str]:
        return list(dict.fromkeys(n for n in names if n and self.label_number(n) is None))

    def model_columns(self) -> list[str]:
        """The columns that the model reads: the features, and those in the estimands."""
        extra: list[str | None] = []
        for estimand in self.estimand:
            extra += [*estimand.covariates, *estimand.columns, estimand.against, estimand.outcome]
            # A metric's terms depend on these, so a forecast that cannot see them adds variance.
            if estimand.score or estimand.kind in ERROR_METRICS:
                given = self.for_label(self.labels_used(estimand)[0] or 0).predictions
                names = (estimand.score, estimand.predicted, estimand.versus)
                extra += [name for name in names if name not in given]
        return list(dict.fromkeys(self.pool.features + self._in_pool(extra)))

    def group_columns(self) -> list[str]:
        return self._in_pool(n for e in self.estimand for n in (e.group, e.treatment, *e.groups))

    def estimand_columns(self) -> list[str]:
        return self._in_pool(name for one in self.estimand for name in one.used_columns())

    def pool_columns(self) -> list[str]:
        pool = self.pool
        predictions = [name for own in self.each_label() for name in own.predictions]
        named = [pool.id, *pool.features, *predictions, pool.smiles, pool.uncertainty, pool.cluster]
        named += [*pool.media.values(), *pool.send, *self.estimand_columns()]
        return list(dict.fromkeys(name for name in named if name))

    def import_paths(self) -> list[str]:
        paths = [self.model.estimator, self.model.module]
        for estimand in self.estimand:
            paths += [estimand.function, estimand.kernel, estimand.factory]
        return [path for path in paths if path]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in self.lab.columns:
            if all(own.role_of(key) is None for own in self.each_label()):
                ours = listed([self.pool.id, *(label.column for label in self.labels)], 20)
                raise ValueError(
                    f"lab.columns has the key {key!r}, but each key must be our name for a column: "
                    f"{ours}, 'unit' or 'sign'. The lab's name goes on the right"
                )
        return self


@dataclass(frozen=True)
class LabelDesign:
    """One of a design's labels, for the code that models it or reads its results."""

    campaign: Design
    number: int

    @property
    def label(self) -> Label:
        return self.campaign.labels[self.number]

    @property
    def pool(self) -> PoolSettings:
        return self.campaign.pool

    @property
    def lab(self) -> LabSettings:
        return self.campaign.lab

    @property
    def others(self) -> list["LabelDesign"]:
        """The campaign's other labels."""
        return [own for own in self.campaign.each_label() if own.number != self.number]

    @cached_property
    def evaluated_columns(self) -> list[str]:
        """The answers of the models that are evaluated against this label."""
        design = self.campaign
        own = (e for e in design.estimand if design.labels_used(e)[0] == self.number)
        return design._in_pool(n for e in own if e.predicted for n in (e.predicted, e.versus))

    @cached_property
    def prediction(self) -> Prediction | None:
        """A model under evaluation is the prediction if there is no other, and joins any votes."""
        given, evaluated = self.label.prediction or self.pool.prediction, self.evaluated_columns
        if not evaluated or isinstance(given, dict) or (given and not self.label.classes):
            return given
        names = list(dict.fromkeys([*prediction_columns(given), *evaluated]))
        return names[0] if len(names) == 1 else names

    @property
    def predictions(self) -> list[str]:
        """The columns of `prediction`."""
        return prediction_columns(self.prediction)

    def lab_names(self, role: _LabColumn) -> list[str]:
        """What `lab.columns` says that the lab calls one of our columns."""
        columns = self.lab.columns.items()
        return [name for key, names in columns if self.role_of(key) == role for name in names]

    def role_of(self, key: str) -> str | None:
        """Which of our columns a key of `lab.columns` stands for, if any."""
        roles = {role: role for role in ("id", "label", "unit", "sign")}
        roles |= {column_key(self.pool.id): "id", column_key(self.label.column): "label"}
        return roles.get(column_key(key))
