"""Why a lab's result was not accepted. Code tests these, and never the text of a message."""

from enum import StrEnum, auto


class Code(StrEnum):
    """The ledger keeps each as its name in lower case, so add codes but never rename one."""

    # A file, or a part of one, is refused.
    UNREADABLE_FILE = auto()
    OVER_LIMIT = auto()
    MISSING_COLUMN = auto()
    UNCLEAR_COLUMN = auto()  # several columns could be the id, or the label
    UNREAD_PART = auto()  # a sheet, or an archive's member
    BAD_ROW = auto()  # it does not fit the header
    NOT_A_RECORD = auto()
    UNCALCULATED_FORMULA = auto()
    UNCLEAR_WELL = auto()

    # The row is not one of this label's requested results.
    NO_ID = auto()
    UNCLEAR_ID = auto()
    NOT_REQUESTED = auto()
    OTHER_ENDPOINT = auto()
    OTHER_LABEL = auto()
    WITHDRAWN = auto()  # it repeats a delivery that was withdrawn
    HALF_COPIED = auto()  # its file is a part of one that has since come whole

    # The assay counts as failed.
    ASSAY_FAILED = auto()
    NOT_DETERMINED = auto()
    REJECTED = auto()  # by a flag in another column

    # The value is in doubt.
    UNKNOWN_VALUE = auto()
    UNKNOWN_ENCODING = auto()
    AMBIGUOUS_NUMBER = auto()
    ANSWER_OR_MEASUREMENT = auto()  # 0 or 1, under a threshold
    MERGED_CELL = auto()
    FLAGGED = auto()
    FORMATTED = auto()  # struck out, hidden, or in a colour that a note explains
    IMPOSSIBLE_VALUE = auto()  # a stand-in such as -999, or a concentration below zero
    CONTRADICTED = auto()  # by a second column, or by a note
    ANSWER_OR_FAILURE = auto()  # "Fail" may be the item's result, and not the assay's
    CENSORED = auto()  # held or failed, as label.censored says
    UNCLEAR_SIGN = auto()
    MAYBE_NOT_DETECTED = auto()
    UNCLEAR_UNIT = auto()
    CONFLICTING_UNITS = auto()
    UNCONVERTIBLE_UNIT = auto()
    OTHER_SCALE = auto()  # a logarithm, or a number that is still to be multiplied

    # The row waits for `opal approve`.
    NEW_LAYOUT = auto()
    NEW_VALUE = auto()  # in a column of a layout that was approved

    # The id's results together give no label.
    MAYBE_REPLICATE = auto()
    REPLICATE_HELD = auto()
    UNDECIDED = auto()  # as in a tie
    CONFLICT = auto()


APPROVAL_CODES = (Code.NEW_LAYOUT, Code.NEW_VALUE)  # the holds that `opal approve` ends
