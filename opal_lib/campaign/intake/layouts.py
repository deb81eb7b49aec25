"""The layouts of the lab's files as a person sees them, in the status and the report."""

from collections.abc import Iterator
from dataclasses import dataclass

from opal_lib.core.errors import listed
from opal_lib.events.state import State
from opal_lib.lab.layout.record import ValueCounts, column_counts, statement
from opal_lib.lab.verdicts.receipts import INBOX


@dataclass(frozen=True)
class FileLayout:
    """How some files are read, for all the labels that they hold."""

    files: list[str]  # by their names in the inbox
    approved: bool  # by a person, or because nothing in them could matter
    statement: list[str]
    new_values: ValueCounts  # that came after the first file, and that nobody has approved
    shapes: list[tuple[int, str]]  # each with the number of its label

    @property
    def needs_a_look(self) -> bool:
        return not self.approved or bool(self.new_values)


def file_layouts(state: State) -> list[FileLayout]:
    """Each label has its own reading of a file. Readings of the same files are shown as one."""
    by_files: dict[tuple[str, ...], list[tuple[int, str]]] = {}
    for number, results in enumerate(state.label_results):
        for shape, known in results.layouts.items():
            by_files.setdefault(known.files, []).append((number, shape))
    found = []
    for files, shapes in by_files.items():
        each = [state.label_results[number].layouts[shape] for number, shape in shapes]
        found.append(
            FileLayout(
                [file.removeprefix(INBOX) for file in files],
                all(one.approved for one in each),
                list(dict.fromkeys(line for one in each for line in statement(one.record))),
                {name: own for one in each for name, own in one.new_values.items()},
                shapes,
            )
        )
    return found


def new_values_text(layout: FileLayout) -> str:
    return "; ".join(column_counts(column, own, {}) for column, own in layout.new_values.items())


def layout_warnings(state: State) -> Iterator[str]:
    waiting = {held.file.removeprefix(INBOX) for held in state.awaiting_approval if held.file}
    for layout in (one for one in file_layouts(state) if one.needs_a_look):
        what = "has not been approved"
        if layout.approved:
            what = f"has new values ({new_values_text(layout)})"
        is_waiting = not waiting.isdisjoint(layout.files)
        effect = "Results wait for approval" if is_waiting else "Its results are in use"
        yield (
            f"The layout of {listed(layout.files, 3)} {what}. {effect}. See how it was read in "
            "`opal status`, and run `opal approve` if that is right."
        )
