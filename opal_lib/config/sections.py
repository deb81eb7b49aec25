"""The tables of a campaign file. docs/campaign-file.md explains each key."""

import codecs
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from opal_lib.config.estimand_keys import check_estimand_keys
from opal_lib.core.settings import Columns, Prediction, Section, Value, Values, Whole


def _known_encoding(name: str) -> str:
    try:
        b"".decode(codecs.lookup(name).name)
        "a".encode(name)
    except (LookupError, ValueError):
        raise ValueError(
            f'{name!r} is not a known encoding, such as "shift_jis" or "gbk"'
        ) from None
    return name


Encoding = Annotated[str, AfterValidator(_known_encoding)]


class PoolSettings(Section):
    path: str | None = None
    id: str = "id"
    features: Columns = []
    prediction: Prediction | None = None
    smiles: str | None = None
    send: Columns = []
    uncertainty: str | None = None
    expected_rows: Whole | None = Field(default=None, ge=1)
    decimal: Literal[".", ","] | None = None
    encoding: Encoding | None = None
    cluster: str | None = None
    cluster_by: Literal["scaffold"] | None = None
    text: str | None = None
    image: str | None = None
    image_root: str | None = None
    max_rows: Whole | None = Field(default=None, ge=2)

    @property
    def media(self) -> dict[Literal["text", "image"], str]:
        """The columns that a pretrained encoder reads."""
        named: dict[Literal["text", "image"], str | None] = {"text": self.text, "image": self.image}
        return {medium: column for medium, column in named.items() if column}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.cluster and self.cluster_by:
            raise ValueError("give either cluster or cluster_by")
        if self.cluster_by and not self.smiles:
            raise ValueError('cluster_by = "scaffold" needs pool.smiles')
        if self.max_rows and self.expected_rows:
            raise ValueError(
                "max_rows samples a pool that is whole at the start, and expected_rows is for one "
                "that grows; remove one of them"
            )
        if self.image_root and not self.image:
            raise ValueError("image_root needs image, the column of file names")
        return self


class EstimandSettings(Section):
    kind: str
    name: str | None = None
    weight: float = Field(default=1.0, gt=0)
    null: float | None = None
    group: str | None = None
    groups: Columns = []
    compare: list[Value] = []
    covariates: Columns = []
    coefficient: str | None = None
    against: str | None = None
    treatment: str | None = None
    propensity: float | str | None = None
    q: float | None = Field(default=None, gt=0, lt=1)
    h: str | None = None
    function: str | None = None
    kernel: str | None = None
    factory: str | None = None
    columns: Columns = []
    params: dict[str, Any] = {}
    label: str | None = None
    classes: Values = Field(default=[], alias="class")
    outcome: str | None = None
    predicted: str | None = None
    score: str | None = None
    versus: str | None = None

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        given = self.model_dump(exclude_defaults=True, by_alias=True)
        check_estimand_keys(given)
        return self

    def used_columns(self) -> list[str]:
        """The pool's columns that the estimand reads, and any label that it names among them."""
        propensity = self.propensity if isinstance(self.propensity, str) else None
        single = [self.group, self.against, self.treatment, propensity, self.h]
        single += [self.outcome, self.predicted, self.score, self.versus]
        return [name for name in single if name] + self.groups + self.covariates + self.columns


class ModelSettings(Section):
    kind: Literal["auto", "torch", "sklearn", "fixed"] = "auto"
    estimator: str | None = None
    module: str | None = None
    weights: str | None = None
    params: dict[str, Any] = {}
    epochs: Whole | None = Field(default=None, ge=1)
    learning_rate: float | None = Field(default=None, gt=0)
    standardize: bool | None = None
    recalibrate: bool = True
    refit: bool = True
    folds: Whole = Field(default=5, ge=2, le=50)
    encoder: str | dict[Literal["text", "image"], str] | None = None
    fine_tune: bool | None = None

    @property
    def fine_tunes(self) -> bool:
        """Whether each fold keeps weights of its own, and trains them further in every round."""
        return bool(self.module) and self.refit if self.fine_tune is None else self.fine_tune

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        owners = {"estimator": "sklearn", "module": "torch", "weights": "torch"}
        owners |= {} if self.fine_tune else {"epochs": "torch", "learning_rate": "torch"}
        for key, kind in owners.items():
            if getattr(self, key) is not None and self.kind != kind:
                raise ValueError(f'{key} needs kind = "{kind}"')
        own_code = self.estimator or self.module
        if (self.params or self.standardize is not None) and not own_code:
            raise ValueError("params and standardize need an estimator or a module")
        if self.weights and not self.module:
            raise ValueError("weights needs the module that they belong to")
        if self.fine_tune and (self.kind not in ("auto", "torch") or not self.refit):
            raise ValueError('fine_tune needs kind = "auto" or "torch", and refit = true')
        if not self.recalibrate and self.kind != "fixed":
            raise ValueError('recalibrate = false needs kind = "fixed"')
        return self


class PolicySettings(Section):
    kind: Literal["opal", "pointwise", "active", "uniform", "classical"] = "opal"
    knots: Whole = Field(default=5, ge=0, le=30)
    degree: Whole = Field(default=3, ge=1, le=5)
    monotone: bool = False
    mix: Annotated[float, Field(ge=0, le=1)] | Literal["tuned"] | None = None
    floor: float = Field(default=0.1, gt=0, lt=1)
    draw: Literal["exact", "bernoulli"] = "exact"
    rounds: Literal["auto", "stretches", "cumulative"] = "auto"
    tune_lambda: bool = True


class PilotSettings(Section):
    path: str | None = None
    density_ratio: bool = False


class LabSettings(Section):
    deadline_days: float | None = Field(default=None, gt=0, le=36500)
    rounds_in_flight: Whole = Field(default=1, ge=1)
    on_suspect: Literal["warn", "pause"] = "warn"
    new_layout: Literal["warn", "hold"] = "warn"
    columns: dict[str, Columns] = {}
    ignore: Columns = []
    accept: dict[str, Values] = {}
    label_studio: bool = False
    encoding: Encoding | None = None
    repeats: Whole = Field(default=0, ge=0, le=10_000)
    controls: str | list[dict[str, Value]] | None = None  # a file, or the items themselves
    plate: Literal[96, 384] | None = None

    @property
    def is_blind(self) -> bool:
        """Whether requests have codes in place of ids, so that no row stands out."""
        return bool(self.repeats or self.controls)


class StopSettings(Section):
    width: float | None = Field(default=None, gt=0)
    exclude: float | None = None
    about: Literal["population", "pool"] = "population"
    boundary: Literal["anytime", "spending"] = "anytime"
