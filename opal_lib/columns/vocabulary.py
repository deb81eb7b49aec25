"""The words in columns' names, for `opal init`, the pool and the lab. Most are English.

Each is written as `name_words` gives it: in lower case, and apart from any number after it.
A pattern is matched with one whole word, unless its comment says otherwise.
"""

import re


def _words(text: str) -> set[str]:
    return set(text.split())


def _any_of(*patterns: str) -> re.Pattern[str]:
    return re.compile("|".join(patterns))


# How names are split into words.

POTENCY = r"(?:[ieaclgdt][cdi] ?(?:50|9[059])|[ie]c ?[1278][05])"
# Each is one word, wherever its capitals or digits fall.
TERMS = _words(
    "chembl pchembl inchi inchikey casrn clint estate caco2 sp3 csp3 lloq uloq chatgpt llama "
    "resnet roberta xgboost"
)
_PEOPLE = "worker annotator rater labeler labeller reader coder user"
_CLUSTERS = (
    "batch centre center chemotype clinic cluster conversation doc document donor family hospital "
    "household patient plate prompt query question scaffold school series session site study "
    "subject thread user"
)
_COMPOUNDS = "compound cmpd cpd molecule ligand"
# "id" or "name" after one of these is a word of its own, even in PLATEID.
NUMBERED_THINGS = _words(f"{_PEOPLE} {_CLUSTERS} {_COMPOUNDS} assay item lot run sample task well")

# What a model wrote.

_MODEL = r"preds?|predict\w*|model|llm|ai|auto|machine"
# No ordinary word begins with llm, gpt or xgb. The other names must be whole: Bertz is no BERT.
_MODEL_FAMILIES = (
    r"(?:llm|gpt|xgb|chatgpt)\w*"
    r"|(?:claude|gemini|llama|mistral|qwen|bert|roberta|resnet)(?:label|score|pred|prob|judge)?s?"
)
PREDICTS = _any_of(
    _MODEL,
    _MODEL_FAMILIES,
    r"probs?|proba|probabilit\w+|y?hat|ypred|yprob|logits?|forecast|estimated|judge|classifier",
    "detector|clf|cnn|rf|svm|qsar|automatic|silver|weak|pseudo|zeroshot",
)
# The fields in which an annotation tool keeps what no annotator has confirmed.
SUGGESTS = _any_of(_MODEL, r"models|drafts?|\w*(?:predict|suggest|preannot)\w*")
ABOUT_A_PREDICTION = _words(
    "conf confidence uncertainty entropy margin std sd se var variance error lower upper latency "
    "cost tokens length time date year id name version number seed temperature size rank"
)

# True answers.

KNOWN_BEFOREHAND = _words("baseline calc calculated computed docking prev previous prior")
TRUTH_ITSELF = _words("truth ytrue groundtruth gt gold")
NUMBERED_PEOPLE = _words("annotator rater coder")  # "rater 2" holds answers, and "rater" names
VOUCHES = (TRUTH_ITSELF | NUMBERED_PEOPLE) | _words(
    "true golden actual correct human expert manual crowd annotated consensus adjudicated verified "
    "confirmed measured observed experimental exp expt known final reference reviewer assessor "
    "pathologist radiologist clinician"
)
ANSWERS = _words(
    "label labels answer answers outcome outcomes result results verdict annotation annotations "
    "diagnosis judgement judgment y etiqueta étiquette ergebnis resultado résultat 标签 结果 "
    "ラベル 結果 正解 choice"
)
OUTCOMES_ALONE = _words("class target response decision")
# Answers, if the name says that a person gave them. Alone, they are as often facts about the item.
ANSWERS_IF_VOUCHED = OUTCOMES_ALONE | _words(
    "grade rating score category relevance relevant value call intent sentiment stance topic judge "
    "vote preference"
)
_GRADES = "grades?|ratings?|stars|relevance"
GRADED = _any_of(_GRADES, "score|count")
OUTCOMES = _any_of(
    _GRADES,
    "active|activity|hit|toxic|toxicity|mutagenic|ames|spam|fraud|relevant|correct|churn|churned",
    r"died|death|survived|relapsed?|responder|malignant|defective|hallucinat\w+",
    "sentiment|stance|intent|emotion",
)
OUTCOMES_OF_MEDIA = _words("category class finding genre species tag tags topic")
CLASS_CODES = _any_of("class|label|categor|topic|intent|type|species")  # anywhere in a name
MEASUREMENTS = _any_of(
    "(?:p|log)?(?:[iecag]c50|[le]d50|gi50|k[id])|mic|pchembl|clearance|clint|solubility|logs",
    "permeability|papp|caco2?|efflux|herg|ppb|inhibition|potency|affinity|viability|readout",
    "bioavailability|yield|titer|titre|halflife",
)
ABOUT_ANOTHER_COLUMN = _words(
    "id date time source length len count n words tokens chars cost by type format language tag "
    "url unit units"
)
# The form that a value is in, which does not change what its column is about.
FORMS = _any_of(
    "is|has|log|ln|raw|bin|binary|binarized|flag|code|coded|encoded|num|numeric|int|str|text|name",
    "idx|index|copy|old|orig|original|mean|avg|median|norm|scaled|value|class|call|status|ground",
    r"rep|v\d|[nuµμm]m|pct|percent",
)

# A pool's other columns.

ID_NAMES = _words("id name compound sample")
NUMBERING = _words("id idx index cid sid row rownum tag unnamed fold split subset")
_IDENTIFIES_A_COMPOUND = _words("cas casrn inchi inchikey")
COMPOUNDS = _IDENTIFIES_A_COMPOUND | _words(f"{_COMPOUNDS} smiles chembl")
# What a lab needs to find an item, or an annotator to judge it.
IDENTIFIES = _IDENTIFIES_A_COMPOUND | _words(
    "name barcode vial lot catalog catalogue accession sequence url link file filename path title "
    "headline query question prompt subject passage document doc"
)
DESCRIBES = _words(
    "age weight height bmi dose mw molwt logp clogp logd tpsa atoms rings bonds donors acceptors "
    "sp3 csp3 charge length size count year price income temperature x z"
)
CLUSTERS = _words(f"{_CLUSTERS} qid")
CLUSTER_ENDINGS = _words("id code index key name no num number")
# Such a column is an answer about its row, or a count, however often its values repeat.
NEVER_A_CLUSTER = _any_of(
    r"answer|category|class|count|grade|intent|judge\w*|label|n|pred|predicted|prediction|rating",
    "score",
)
COMMENTS = _words(
    "note notes remark remarks comment comments description observation observations kommentar "
    "bemerkung 备注 備考"
)
COMMENT_ROLE = _any_of("comments?|notes?|remarks?")  # anywhere in a name
# Anywhere in a name. Remarks about a pool's row are often written with its label in view.
REMARKS = _any_of("notes?$|remark|rationale|explanation|reason")

# The columns of a lab's table.

# Words that say which work a column is about, as in "Curve QC", and name no other measurement.
CONTEXT = _words(
    "assay test run plate well batch curve fit control lab data result value sample point row "
    "record analysis method instrument assignment annotation task overall final"
)
SPREAD = _words("sd se sem cv ci std stdev error n count range min max lower upper deviation rsd")
# A column that repeats the result as it is printed, with its sign and its unit.
PRINTED = _words("reported text formatted display")
# Under these, NM is not nanomolar and GT is not "greater than".
INITIALS = _words(
    "operator analyst initials by technician tech user owner scientist chemist reviewer site state "
    "country shift bearbeiter prüfer opérateur operador operatore 操作员 实验员 担当者"
)
# The last word of a column that says who, when, where or in which run.
INCIDENTAL = (INITIALS - {"state"}) | _words(
    "id ids no number index row col column plate well batch lot run rep replicate date year round "
    f"order sid cid aid barcode {_PEOPLE} users judge assessor instrument device machine position "
    "experiment exp trial repeat session file filename notebook page at timestamp seconds"
)
# The end of a name.
ANNOTATOR = re.compile(
    rf"\b({'|'.join(_PEOPLE.split())}|(completed|labell?ed|annotated|rated) by)s?( id| name)?$"
)
REPEATS = _words("repeat retest dup duplicate")
PLATE_NAMES = ("plate", "plate id", "plate name", "plate barcode", "barcode")
WELL_NAMES = ("well", "well id", "well name", "well position", "well location", "position")

# Signs and limits. These patterns are looked for anywhere in a name.

SIGN_NAMES = ("qualifier", "relation", "operator", "modifier")
SIGN_ROLE = _any_of(*SIGN_NAMES, "qual$|prefix|sign|letter|censor(ed|ing)?|flag")
ONLY_SIGNS = _any_of("qualifiers?$|(^|lab|result|data) ?qual$|censor")
BESIDE_A_RESULT = {*SIGN_NAMES, "sign", "sd", "sem", "std", "error"}
LIMIT = r"(?:[lu]?lo[dq]|mdl|mql|rl|dl)"
BEYOND_LIMIT = (
    r"(?:[<>≤≥＜＞]=?|below|above|outside|under|over|less than|greater than|exceeds) ?(?:the )?"
    rf"(?:{LIMIT}|(?:detection|quantification|quantitation|reporting) limit|limit of \w+|"
    r"(?:top|max\w*|highest|lowest|min\w*)(?: \w+){0,2}|(?:\w+ ){0,2}range)|b[lq][ql]|bdl|"
    r"bloq|aloq|out of range|not detected|undetected|non.?detect"
)
LIMIT_COLUMN = _any_of(rf"\b{LIMIT}\b|(detect|quanti|reporting).*limit|limit.*(detect|quanti)")
# The whole names of columns that say with a yes, or with a no, that the value is only a limit.
YES_IS_LIMIT = re.compile(rf"(is )?(cens(or(ed)?)?|(left|right) censored|{BEYOND_LIMIT})( flag)?")
NO_IS_LIMIT = re.compile(r"(is )?(detect(ed|ion)?|quantifi(ed|able)|in range)( flag)?")

# Units. These patterns are looked for anywhere in a name.

UNIT = r"unités?|unità|units?|uom|einheit(?:en)?|unidad(?:es)?|单位|單位|単位|단위|единиц[аы]"
UNIT_ROLE = re.compile(rf"(?:{UNIT})(?:ofmeasure(?:ment)?)?|scale")
UNIT_NAME = re.compile(rf"(?:{UNIT})(?:.?of.?measure(?:ment)?|\(s\))?$|^(?:{UNIT})\b")
NEVER_MOLAR = re.compile(r"time|duration|temp|vol|weight|mass|\bmw\b|\bage\b")
# The conditions of an assay, which have units of their own.
CONDITION = _any_of(NEVER_MOLAR.pattern, "dose|incubat|amount|quantity|stock")
HAS_NO_UNIT = _any_of(r"hill|slope|\br2\b|r²|r.?squared|ratio|fold|\bz\b|dilution|factor|score")
MULTIPLIER = _any_of("multiplier|(scale|scaling|multiplication).?factor")  # a whole name
SCALES = _words("scale transform transformation")
TESTED_RANGE = _words("top highest lowest start starting")
# What a unit column may call any measurement, as in "Conc. unit".
ANY_VALUE = CONTEXT | _words(
    "conc concentration activity reported standard measure measured measurement results "
    "resultmeasure"
)

# Endpoints.

# A whole name, as `column_key` leaves it.
ENDPOINT_NAME = re.compile(
    r"(endpoint|parameter|analyte|measure(ment|d)?|readout|property|question|determinand|"
    r"measurand|characteristic)(name|type)?|acname|lbtest(cd)?|activityname|"
    r"(standard|result|value|activity|data)type"
)
# What one item may be measured under, or for, in several ways.
CONDITIONS = _words(
    "target species matrix timepoint cell isoform condition tissue dose concentration conc "
    "component strain organism enzyme kinase protein fraction ph treatment"
)
# Words that name many things, and so count only with other evidence.
MAYBE_ENDPOINT = CONDITIONS | _words("assay test type time")
# In a cell, or in a sheet's or a file's name, these only tell one run from another.
SEQUENCE = (INCIDENTAL | CONTEXT | REPEATS) | _words(
    "sheet key csv tsv txt xls xlsx ods json jsonl zip gz parquet inbox results labels export copy "
    "part first second third one two three last late early new old more extra rest again rerun "
    "resend original corrected fixed v of and the day week jan feb mar apr may jun jul aug sep oct "
    "nov dec"
)
# The last word of a column that describes the item or the method, and so is no status.
ATTRIBUTES = (CLUSTERS | MAYBE_ENDPOINT | DESCRIBES | IDENTIFIES | COMPOUNDS | ID_NAMES) | _words(
    "project program vendor supplier salt form solvent vehicle buffer medium media method protocol "
    "platform group set library line sex gender race ethnicity nationality region city location "
    "colour color journal channel domain lang origin mode formatting arm cohort storage "
    "appearance stereo stereochemistry chirality"
)
ATTRIBUTES |= ANSWERS | ANSWERS_IF_VOUCHED | OUTCOMES_OF_MEDIA | INITIALS
ATTRIBUTES = (ATTRIBUTES | ABOUT_ANOTHER_COLUMN | ABOUT_A_PREDICTION) - {"state", "decision"}

# Flags.

YES_IS_GOOD = _words(
    "valid pass passed ok approve approved accepted include included usable reportable gültig "
    "valide"
)
YES_IS_BAD = _words(
    "exclude excluded outlier reject rejected cancelled canceled skipped masked invalid fail "
    "failed omit discard discarded"
)
WARNINGS = _words("flag flags flagged warning warnings")
QUALITY = _words("qc qa quality validity verdict")
PROGRESS = _words(
    "status state review approval disposition statut stato estado état 状态 状態 상태 статус"
)
FLAGS = YES_IS_GOOD | YES_IS_BAD | WARNINGS | QUALITY | PROGRESS
FLAG_ROLE = _any_of(*sorted(FLAGS, key=lambda word: (-len(word), word)))  # anywhere in a name
# Words with other meanings too. They count only as a column's whole name, and only hold a row.
YES_MAY_BE_GOOD = _words("use used keep accept success converged correct agree")
FINISHED = _words("complete completed finished")  # also at the end of a longer name
BY_A_PERSON = _words("human manual manually")
NEGATIONS = _words("not non no nicht kein keine pas")
FILLERS = (CONTEXT | NEGATIONS) | _words(
    "is was has do to in from for message code reason check label responses response comment "
    "comments annotated labeled labelled generated"
)
# The first word of a name such as "Date approved", and the last of "QC date" or "Approved by".
BEGINS_NO_FLAG = _words("date time total number count")
ENDS_NO_FLAG = BEGINS_NO_FLAG | _words(
    "by at id name rate operator analyst reviewer user annotations method lot batch until level "
    "file on type"
)
# Whole names: ChEMBL's standard_flag, a clinic's high or low, a structural alert, an item's text,
# and a status that is a person's.
NO_FLAG = _any_of(
    "(standard|abnormal|pains) flags?|((input|data) )?(text|sentence)",
    "(marital|smoking|employment|insurance|mutation|vaccination) status",
)
