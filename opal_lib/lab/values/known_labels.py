"""Labels that are known already: those of pilot data, and of a pool that is replayed.

Such a table can be large, and its columns are about many things. So the columns of signs and units
are found by their names alone.
"""

from opal_lib.columns import vocabulary
from opal_lib.columns.headings import split_unit
from opal_lib.columns.names import column_key
from opal_lib.config.schema import LabelDesign
from opal_lib.lab.layout.roles import Layout
from opal_lib.lab.values.contradictions import hold_impossible
from opal_lib.lab.values.conversion import EarlierNumbers, read_measurements
from opal_lib.lab.values.entries import Entry
from opal_lib.lab.values.results_in_table import entries_of_table
from opal_lib.tables.block import Block, Column
from opal_lib.tables.table import Table

_ROLES = (*vocabulary.SIGN_NAMES, "unit", "units")


def columns_beside_label(design: LabelDesign) -> list[str]:
    label = design.label.column
    stems = ("", "standard ", f"{label} ", f"{split_unit(label)[0]} ")
    names = [stem + role for stem in stems for role in _ROLES]
    names += [*design.lab_names("unit"), *design.lab_names("sign"), *design.lab.accept]
    labels = (one.column for one in design.campaign.labels)
    taken = {column_key(name) for name in (*labels, *design.campaign.pool_columns())}
    return list({key: name for name in names if (key := column_key(name)) not in taken}.values())


def read_known_labels(
    table: Table,
    design: LabelDesign,
    conventions: dict[str, str] | None = None,
    is_replayed: bool = False,
) -> list[Entry]:
    """One entry for each row, in the campaign's unit. The unit is noted in any `conventions`.

    A replayed pool keeps a stand-in such as -999, which is judged when it comes as a result.
    """
    names = [design.label.column, *(n for n in columns_beside_label(design) if n in table.columns)]
    columns = [Column(n, table.subheadings.get(n, ""), table.column(n).tolist()) for n in names]
    block = Block(
        columns=columns, lines=list(map(int, table.lines)), decimal_hint=table.decimal_hint
    )
    unit = design.label.declared_unit
    conventions = {} if conventions is None else conventions
    conventions |= {"unit": unit} if unit else {}
    entries = entries_of_table(
        Layout(block, design, conventions.get("unit")), conventions, from_lab=False
    )
    if not is_replayed:
        hold_impossible(entries, design.label, conventions.get("unit"))
    read_measurements(entries, design.label, conventions, lambda: EarlierNumbers([], []))
    return entries
