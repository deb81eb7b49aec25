import random

import pytest

from opal_lib.tables.reader import read_table
from opal_lib.tables.table import POOL_LIMITS, UnreadableTable, Wanted
from tests.opal_lib.tables.table_files import block, pairs

PHRASES = {
    "cp932": "とても静かです|電池がすぐ切れる|説明書が読みにくい|値段の割に良い|ｻﾝﾌﾟﾙ",
    "gbk": "样品已经收到|溶液出现沉淀|需要重新测量|结果正常|温度太高",
    "big5": "樣品已經收到|溶液出現沉澱|需要重新測量|結果正常|溫度太高",
    "euc_kr": "시료를 받았습니다|침전이 생김|다시 측정 필요|결과 정상|온도가 높음",
    "cp1251": "образец получен|выпал осадок|Нужно повторить|результат в норме|слишком тепло",
    "cp1250": "próbka dotarła|wytrącił się osad|powtórzyć pomiar|wynik prawidłowy|Łódź",
    "cp1252": "échantillon reçu|Lösung trüb|medición mañana|très tôt|Søren på ferie",
}


def saved(texts, encoding, header="id,y"):
    return "\n".join([header, *(f"c{k},{text}" for k, text in enumerate(texts))]).encode(encoding)


def read(data, **more):
    return [text for _, text in pairs(data, Wanted(["id", "y"], **more))]


@pytest.mark.parametrize("encoding", PHRASES)
def test_a_code_page_is_told_from_a_few_phrases(encoding):
    phrases = PHRASES[encoding].split("|")
    assert read(saved(phrases, encoding)) == phrases


@pytest.mark.parametrize("encoding", PHRASES)
def test_a_scrap_of_text_is_read_right_or_refused_by_key(encoding):
    rng, phrases = random.Random(0), PHRASES[encoding].split("|")
    for _ in range(40):
        texts = [rng.choice(phrase.split())[: rng.randint(3, 12)] for phrase in phrases]
        texts = rng.sample(texts, rng.randint(1, 3))
        try:
            assert read(saved(texts, encoding)) == texts
        except UnreadableTable as error:
            assert "Set pool.encoding" in str(error)


@pytest.mark.parametrize(
    "text",
    [
        *("5 µM", "µg/mL", "IC50 (µmol/L)", "10³/µL", "37°C", "°", "1.2±0.3", "± 5 µM", "cm²"),
        *(
            "5 Å",
            "Ø 5 mm",
            "ß-Gal",
            "½",
            "€5",
            "5 ‰",
            "1–5",
            "“ok”",
            "don’t",
            "2×10",
            "n°3",
            "Tween®",
        ),
        *("café", "Müller", "José", "crème brûlée", "São João", "Größe", "ÉCHEC", "Zoë", "Muñoz"),
        *("négatif", "sí", "não", "Åsa", "François", "città", "Škoda", "Guðrún Þórsdóttir", "5µl"),
    ],
)
def test_western_text_reads_right_even_alone(text):
    assert read(saved([text], "cp1252")) == [text]


def test_expected_words_or_the_key_settle_a_short_file():
    data = saved(["合格"], "gbk")
    with pytest.raises(UnreadableTable, match=r"row 2, column 'y'.*Set lab\.encoding"):
        read(data, encoding_key="lab.encoding")
    assert read(data, expected_text=["合格", "不合格"]) == read(data, encoding="GBK") == ["合格"]
    assert pairs(saved(["1"], "gbk", "id,活性"), Wanted(["id", "活性"])) == [("c0", "1")]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_unicode_overrules_a_declared_code_page(encoding):
    assert read(saved(["合格"], encoding), encoding="cp1251") == ["合格"]


@pytest.mark.parametrize(("name", "cause"), [("gbk", "line 2"), ("hex", "not a known encoding")])
def test_a_wrong_declaration_is_refused(name, cause):
    with pytest.raises(UnreadableTable, match=cause):
        read(saved(["café"], "cp1252"), encoding=name)


def test_undecided_text_in_another_column_is_flagged_and_hidden():
    data = saved(["1,김민"], "euc_kr", "id,y,operator")
    found = block(data)
    assert [column.uncertain_text for column in found.columns] == [False, False, True]
    assert set(found.columns[2].cells[0]) == {"\ufffd"}
    assert len(read_table(data, "f", Wanted(["id", "y"]), POOL_LIMITS).lines) == 1
    with pytest.raises(UnreadableTable, match=r"Set pool\.encoding"):
        read_table(data, "f", Wanted(["id", "operator"]), POOL_LIMITS)


def test_a_telling_letter_late_in_a_long_file_is_seen():
    texts = [f"próba {k}" for k in range(9000)] + ["wytrącił się osad", "Łódź"]
    try:
        assert read(saved(texts, "cp1250")) == texts
    except UnreadableTable as error:
        assert "Set pool.encoding" in str(error)
