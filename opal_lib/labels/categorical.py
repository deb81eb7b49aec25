"""A label that is one of several classes. It is kept as the class's place in `label.classes`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from opal_lib.core.arrays import Floats, Ints
from opal_lib.core.errors import listed, suggestion
from opal_lib.core.verdict_codes import Code
from opal_lib.labels.base import Bound, Label, Reading, class_key, held
from opal_lib.labels.likelihoods import Likelihood, Multinomial

if TYPE_CHECKING:
    import pandas as pd


class CategoricalLabel(Label):
    type: str = "categorical"
    summary = "one of several"
    takes_classes = True

    @property
    def likelihood(self) -> Likelihood:
        return Multinomial(len(self.classes))

    @property
    def is_measured(self) -> bool:
        return False

    def known_words(self) -> dict[str, float]:
        names = [name.casefold() for name in self.class_names]
        spellings = [(name, name.replace("_", " "), name.replace(" ", "_")) for name in names]
        return {word: float(number) for number, words in enumerate(spellings) for word in words}

    def why_unknown(self, text: str) -> str:
        names = self.class_names
        nearest = suggestion(text, names) or suggestion(text.casefold(), names)
        return (
            f"{text[:40]!r} is not one of the classes {listed(names)}; correct it, or have it "
            f"listed under label.words or label.failed.{nearest}"
        ).rstrip(".")

    def read_bound(self, bound: Bound, text: str) -> Reading:
        return held(Code.UNKNOWN_VALUE, self.why_unknown(text))

    def describe(self, label: float) -> str:
        return self.class_names[int(label)]

    def exported(self, label: float) -> str:
        return self.describe(label)

    def table_columns(self, predictions: Floats, labels: Floats) -> dict[str, Any]:
        import pandas as pd

        def named(numbers: Floats) -> pd.Categorical:
            codes = np.nan_to_num(numbers, nan=-1).astype(int)
            return pd.Categorical.from_codes(codes, self.class_names)

        confidence = predictions.max(axis=1)
        likeliest = np.where(np.isnan(confidence), np.nan, predictions.argmax(axis=1))
        return {"prediction": named(likeliest), "label": named(labels), "confidence": confidence}


def class_numbers(column: "pd.Series", label: Label) -> Ints:
    """Each cell's place in `label.classes`, or -1 if it is empty or names no class."""
    places = {class_key(name): number for number, name in enumerate(label.class_names)}
    codes, levels = column.factorize()
    return np.array([*(places.get(class_key(level), -1) for level in levels), -1])[codes]
