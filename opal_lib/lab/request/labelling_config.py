"""The labelling config that shows a campaign's tasks in Label Studio, and asks for its labels."""

import re
from collections.abc import Iterable
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from opal_lib.config.schema import Design
from opal_lib.lab.values.cells import Measurement, read_cells
from opal_lib.labels.base import Label, Status
from opal_lib.tables.cells import category
from opal_lib.tables.exports.label_studio import DETAILS, IMAGE, TEXT, control_name, question_field

CANNOT_BE_LABELLED = "Cannot be labelled"
_MOST_BUTTONS = 20  # more classes go in a list that can be searched
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def labelling_config(design: Design) -> bytes:
    """One config serves every round, since the columns and units come with each task."""
    view = Element("View")
    SubElement(view, "Text", name=DETAILS, value=f"${DETAILS}", valueType="text")
    if design.pool.image:
        SubElement(view, "Image", name=IMAGE, value=f"${IMAGE}", zoomControl="true")
    if design.pool.text:
        SubElement(view, "Text", name=TEXT, value=f"${TEXT}", valueType="text")
    subject = IMAGE if design.pool.image else TEXT if design.pool.text else DETAILS
    for number, label in enumerate(design.labels):
        SubElement(view, "Header", value=f"${question_field(number)}")
        common = {"name": control_name(number), "toName": subject, "required": "true"}
        common["requiredMessage"] = "Answer every question."
        if label.is_measured:
            # The Number control turns a box that was cleared into 0, and cannot hold >10.
            SubElement(view, "TextArea", common, rows="1", maxSubmissions="1", editable="true")
        else:
            _add_choices(SubElement(view, "Choices", common, choice="single-radio"), label)
    indent(view)
    return f"{tostring(view, encoding='unicode')}\n".encode()


def question(label: Label, unit: str | None) -> str:
    if not label.is_measured:
        return label.column
    number = f"a number in {unit}" if unit else "a number"
    return f'{label.column}: type {number}, or "{_failed_word(label)}" if it cannot be labelled'


def _add_choices(control: Element, label: Label) -> None:
    offered = label.offered_words().items()
    words = [_word_for(meaning, own, label) for meaning, own in offered] or label.class_names
    if len(words) > _MOST_BUTTONS:
        control.set("layout", "select")
    for word in (_NOT_IN_XML.sub("\ufffd", word) for word in words):
        # $name in a value is replaced by a task's field, unless an invisible joiner parts the two.
        choice = SubElement(control, "Choice", value=word.replace("$", "$\u2060"))
        if "$" in word:
            choice.set("alias", word)  # which the export has in place of the value
    is_taken = CANNOT_BE_LABELLED in words
    shown = CANNOT_BE_LABELLED + " (failed)" * is_taken
    SubElement(control, "Choice", value=shown, alias=_failed_word(label))


def _failed_word(label: Label) -> str:
    return _word_for(None, ["failed", "invalid", "not determined", *label.failed], label)


def _word_for(meaning: float | None, candidates: Iterable[object], label: Label) -> str:
    """The first word that the inbox reads as `meaning`, since a campaign may redefine any word.

    If there is none, it is one that the inbox holds until the campaign file lists it.
    """
    words = list(map(category, candidates))
    for word, value in zip(words, read_cells(words, label), strict=True):
        if isinstance(value, Measurement) or value.status is Status.HELD:
            continue
        if value.label == meaning:
            return word
    return "no label" if meaning is None else f"label {meaning:g}"
