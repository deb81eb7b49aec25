"""The words in columns' cells, which are mostly compared in lower case."""

import re
import unicodedata

from opal_lib.columns.vocabulary import BEYOND_LIMIT, POTENCY, UNIT

# No value. Each reader adds what cannot be a value in its own kind of column.

NO_VALUE = {"", "na", "n/a", "nan"}
BLANKS = NO_VALUE | {"-", "–", "—", "none", "null"}  # beside a lab's result
PLACEHOLDERS = {"-", "?", ".", "#n/a", "null"}
MISSING = NO_VALUE | PLACEHOLDERS | {"none", "nd"}  # among a pool's numbers
AS_ABOVE = BLANKS | {'"', "''", "〃", "same", "ditto"}

# Results.

_TRUE, _FALSE = {"true", "yes", "y", "1"}, {"false", "no", "n", "0"}
YES = _TRUE | {"x", "1.0", "ja", "oui", "是"}
NO = _FALSE | {"0.0", "nein", "non", "否"}
POSITIVE = _TRUE | {"active", "positive", "pos"}
NEGATIVE = _FALSE | {"inactive", "negative", "neg"}
BOOLEANS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}  # a pool reads these as numbers
ND = {"nd", "n.d.", "n.d", "n/d"}  # "not determined" to some labs, "not detected" to others
FAILED = (NO_VALUE - {""}) | {"n.a.", "nt", "qns", "fail", "failed", "inconclusive", "invalid"}
FAILED |= {"not determined", "not tested", "ignore", "skip", "skipped"}
# These are a cell's value, and so are neither a column's name nor a unit.
VALUES = (POSITIVE | NEGATIVE | MISSING) - {"", "0", "1"}
VALUES |= {"pass", "fail", "failed", "missing", "pending", "error", "n.d.", "nt"}
# Of a label's two classes, one of these is the negative.
ABSENCE = re.compile(r"(?i)normal|benign|healthy|control|clean|ham|safe|absent|none|ok|other|-1")
NEGATED = re.compile(r"(?i)(?:no|non|not|un|in|ir|dis)[\W_]*(.+)")

# Numbers that stand in for a missing value: -9, 999, -888, 9998, and the limits of a machine.
STAND_IN = re.compile(
    r"-9|-?(9{2,}[678]?(\.9+)?|7{3,}|8{3,})|-?(3276[78]|65535|214748364[78]|[\d.]+e\+[3-9]\d)"
)
NO_RESULT = re.compile(r"missing|no (data|result|value)|not (measur|test|determ|done|avail|rated)")
# What a note calls a cell's look, if it explains one.
LOOKS = re.compile(
    r"(?i)\b(colou?r|couleur|farb|highlight|markiert|hinterlegt|shad|bold|italic)|色|\b(red|yellow|"
    r"orange|gr[ae]y|blue|green|pink|rot|gelb|grau|rouge|jaune|gris|rojo|amarillo)\b"
)

# Signs and limits.

SIGNS = {sign: sign for sign in ("<", ">", "<=", ">=")} | {"<<": "<", ">>": ">"}
SIGNS |= dict.fromkeys(("≤", "≦", "⩽", "=<"), "<=") | dict.fromkeys(("≥", "≧", "⩾", "=>"), ">=")
SIGNS |= {"&lt;": "<", "&gt;": ">", "=": "", "==": "", "~": "", "≈": ""}
SIGN_ABBREVIATIONS = {"lt": "<", "gt": ">", "le": "<=", "ge": ">=", "eq": ""}
SIGN_ABBREVIATIONS |= {"lte": "<=", "gte": ">="}
SIGN_PHRASES = {"less than": "<", "greater than": ">"}
SIGN_WORDS = SIGN_ABBREVIATIONS | {"equal": "", "equals": "", "exact": ""}
SIGN_WORDS |= SIGN_PHRASES | {"left": "<", "right": ">"}
SIGN_WORDS |= dict.fromkeys((*BLANKS, "no", "false", "0"), "")
# Environmental labs write U beside the reporting limit, for a result below it.
UNDETECTED_CODES = {"U", "UJ"}
LAB_CODES = UNDETECTED_CODES | {"J", "B", "E", "D", "R", "H", "JB"}
OUT_OF_RANGE = re.compile(
    rf"(?i)\W{{0,3}}(?:(?:result|value|[a-z]{{2}}50) (?:is |was )?)?(?:{BEYOND_LIMIT})"
    r"(?: ?[-–:(,;.].*|\W{0,3})"
)
NOT_DETECTED = re.compile(r"(?i)detect(?!or)|(?<![a-z])(?:l?lo[dq]|b[lq][ql]|bdl|bloq)(?![a-z])")
NOT_DETERMINED = re.compile(r"(?i)\bn\.?/?d\b.{0,12}not (determined|done)")

# Flags.

PASS = re.compile(
    r"(qc )?(pass(ed)?|ok(ay)?|good|valid(ated|ée?)?|manually validated|approved?|keep|"
    r"accept(ed|able)?|submitted|completed?|done|final|released|reported|verified|included?|"
    r"authori[sz]ed|amended|corrected|confirmed|reviewed|checked|retested|repeated|finished|"
    r"success(ful)?|converged|normal|(with)?in (\w+ ){0,2}(limits|range|spec)|"
    r"meets criteria|no flags?|"
    r"not? (an )?(errors?|issues?|outlier|excluded|flagged)|bestanden|i\.? ?o\.?|合格|[p✓✔])( qc)?"
    r"|pass(ed)? ?[-(] ?(auto\w*|manual\w*|reviewed)\)?"
)
FAIL = re.compile(
    r"((qc|assay|well|plate|run|fit|curve|control|sample|result) )?"
    r"(fail(ed|ure)?|invalid(ated)?|nok|reject(ed)?|"
    r"not (valid|ok|passed|done|converged|reportable|approved|accepted)|excluded?|discard(ed)?|"
    r"cancell?ed|skip(ped)?|void(ed)?|omit(ted)?|masked|outlier|error|aborted|contaminated|"
    r"disagree|incorrect|(please )?(ignore|disregard|(do not|don't) (use|report))( this \w+)?|"
    r"nicht bestanden|ungültig|verworfen|n\.? ?i\.? ?o\.?|不合格|[✗✘])( qc)?"
)
PLAIN_PASSES = {"pass", "passed", "ok", "valid", "final"}  # these make a status of any column
# These hold a row in any column, but are no verdict on the assay, and so fail none.
DISOWNED = {"withdrawn", "withheld", "superseded", "retracted", "obsolete", "unreliable"}
DISOWNED |= {"extrapolated"}
PROBLEM = re.compile(
    r"insoluble|precipitat|\blost|insufficient|ha?emoly|degraded|expired|suspect|warn|question|"
    r"problem|error|fail|invalid|reject|\bbad\b|incomplete|deleted|removed|ignor|\bdrop|taint|"
    r"withdr|supersed|retract|unreliable"
)
# The form of a word that says what was done to a row, and not what the item is: a participle or a
# negation in a European language, a mark, or any word beyond ASCII, whose form cannot be judged.
LIKE_A_STATE = re.compile(
    r"(ed|drawn|[ai][dt][oa])$|^(\w*ge|ver|be|er|stor)\w+(t|d|en)$|^(un|in)\w+(id|ig|ete)$"
    r"|^(not?|non|nicht|niet|out|below|above|hors|fuera|ausser\w*)\b|^[x\W]+$|[^\x00-\x7f]"
)
WAS_REPEATED = re.compile(r"(?<!see )(?<!see the )(repeat|re-?(run|ran|test)|redone)")
UNFINISHED = {"pending", "draft", "preliminary", "provisional", "in progress", "retest", "rerun"}
UNFINISHED |= {"repeat", "on hold", "x"}

# Endpoints, units and summaries.

POTENCY_NAME = re.compile(rf"(?i)(p|log ?)?({POTENCY}|K[idbm]|MIC)(?![^\W_]).{{0,12}}")
ENDPOINT = re.compile(
    rf"{POTENCY_NAME.pattern}|(log ?)?(Emax|potency|(% ?)?inhibition|solubility|clearance|CLint|"
    r"t1/2|half.life|Papp|permeability|log ?[DP]|viability)\b(?! of ).{0,12}"
)
# What a row of units has in the id's column.
UNITS_CAPTION = re.compile(rf"(?i)\W*({UNIT}|unit\(s\)|ед\. ?изм)?\W*")
SUMMARY = re.compile(
    r"(?:(?:grand|overall|column|sub)[ -]?)?"
    r"(?:totals?|sum|mean|average|avg|median|count|n|min|max|minimum|maximum|sd|std|stdev|"
    r"std\.? ?dev|standard deviation|summe|gesamt|mittelwert|moyenne|somme|totale|promedio|"
    r"итого|всего|среднее|合计|总计|合計|総計|平均|平均值|합계|평균)"
    r"(?: (?:count|rows|items|records|compounds|samples))?\.?\s*(?:\(.*\))?\s*(?:[:=]\s*[\d.,]*)?",
    re.IGNORECASE,
)
# These close a table only beside a plainer word, as they also name a gene, a state or a person.
ALSO_A_NAME = re.compile("n|min|max|sd|std", re.IGNORECASE)


def sign_of(text: str) -> str | None:
    """The sign that a cell holds: "" for an exact value, and None if the cell is no sign.

    >>> [sign_of(text) for text in ("'>'", "≦", "＜", "=", "M")]
    ['>', '<=', '<', '', None]
    """
    return SIGNS.get(unicodedata.normalize("NFKC", text).strip("'\" ").replace(" ", ""))
