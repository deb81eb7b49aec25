"""Reading a pool with `pool.max_rows`. The pieces are made tiny, so that every boundary is met."""

import gzip
import io
import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from opal_lib import Campaign, OpalError
from opal_lib.campaign.audit.comparison import Discrepancy
from opal_lib.campaign.audit.replay import audit
from opal_lib.campaign.start.starting import prepare
from opal_lib.config.loading import parse_design
from opal_lib.pool import columns as pool_columns
from opal_lib.pool import id_hashes, sample, sources
from opal_lib.pool.id_hashes import id_hashes as hashes_of
from opal_lib.pool.sample import read_excerpt, read_sample
from opal_lib.store import ranges
from opal_lib.store.locations import open_store
from opal_lib.tables import streaming
from opal_lib.tables.table import POOL_LIMITS, Limits, Wanted
from tests.helpers import POOL, design, run, stored_at, write_campaign
from tests.opal_lib.campaign.forging import forge
from tests.opal_lib.tables.table_files import columns, zipped

NO_IDS = pd.Series([], dtype=str)
SMALL = POOL[["id", "x", "site", "group", "binary", "binary_good"]]


@pytest.fixture(autouse=True)
def tiny_pieces(monkeypatch):
    monkeypatch.setattr(streaming, "PARQUET_PIECE_BYTES", 2000)
    monkeypatch.setattr(streaming, "TEXT_PIECE_CHARACTERS", 1000)
    monkeypatch.setattr(sources, "SMALL_FILE_BYTES", 0)
    monkeypatch.setattr(id_hashes, "RUN_LENGTH", 150)


def sampled(path=None, rows=100, **changes):
    pool = {"max_rows": rows, "path": path and str(path), "features": ["x", "site"]}
    return design(pool=pool, **{"budget": 40, "batch_size": 40} | changes)


def prepared(settings, pool=None, pilot=None):
    return prepare(parse_design(settings), None, pool, pilot)


def kept_ids(ids, size, seed=7):
    ids = pd.Series(list(ids))
    return set(ids[np.argsort(hashes_of(ids, seed))[:size]])


def left_out(pool=POOL):
    return pool.index[~pool["id"].isin(kept_ids(pool["id"], 100))]


def as_file(frame, kind):
    text = frame.to_csv(index=False)
    return {
        "csv": text.encode,
        "gz": lambda: gzip.compress(text.encode()),
        "utf-16": lambda: frame.to_csv(index=False, sep="\t").encode("utf-16"),
        "zip": lambda: zipped({"pool.csv": text.encode()}),
        "json": lambda: frame.to_json(orient="records", lines=True).encode(),
        "parquet": lambda: frame.to_parquet(row_group_size=70),
    }[kind]()


@settings(max_examples=20)
@given(
    seed=st.integers(0, 2**40),
    size=st.integers(2, 130),
    kinds=st.lists(
        st.sampled_from(["csv", "gz", "utf-16", "zip", "json", "parquet"]), min_size=1, max_size=4
    ),
    prefix=st.sampled_from([None, "r", "é-"]),
)
def test_the_sample_depends_on_neither_order_nor_files_nor_format(seed, size, kinds, prefix):
    numbers = np.random.default_rng(seed).permutation(120)
    frame = pd.DataFrame({"id": numbers if prefix is None else [f"{prefix}{k}" for k in numbers]})
    frame["x"] = numbers * 3
    with tempfile.TemporaryDirectory() as folder:
        for k, rows in enumerate(np.array_split(np.arange(120), len(kinds))):
            Path(folder, str(k)).write_bytes(as_file(frame.iloc[rows], kinds[k]))
        found = read_sample(folder, Wanted(["id", "x"]), size, seed, NO_IDS)
        assert found.source_hash == sources.read_source(folder, Wanted(["id"]), "pool")[1]
    in_order = {f"{prefix or ''}{k}": 3 * k for k in range(120)}
    read = dict(zip(*columns(found.table).values(), strict=True))
    assert {str(name): int(x) for name, x in read.items()} == {
        name: in_order[name] for name in kept_ids(in_order, size, seed)
    }
    assert found.sampled_from == (120 if size < 120 else None)


def test_the_hash_is_fixed_since_the_audit_repeats_it():
    assert hashes_of(pd.Series(["a", "é", "17"]), 7).tolist() == [
        2995137054321591609,
        17440488094776046931,
        10675748031108398785,
    ]


def test_serial_ids_are_sampled_as_if_at_random():
    """The mean position and the count of neighbours have their hypergeometric moments."""
    ids, means, neighbours = pd.Series(np.arange(1000).astype(str)), [], []
    for seed in range(400):
        rows = id_hashes.smallest(hashes_of(ids, seed), 100)
        means.append(rows.mean())
        neighbours.append((np.diff(rows) == 1).sum())
    deviation = np.sqrt(np.arange(1000).var(ddof=1) / 100 * 0.9)
    assert np.mean(means) == pytest.approx(499.5, abs=3 * deviation / 20)
    assert np.std(means) == pytest.approx(deviation, rel=0.11)
    assert np.mean(neighbours) == pytest.approx(9.9, abs=0.45)


@pytest.mark.parametrize("kind", ["csv", "parquet", "frame"])
def test_the_sample_reads_as_its_rows_would_from_a_small_file(kind):
    pool = SMALL.assign(x=SMALL["x"].astype(str))
    pool.loc[left_out(), "x"] = "text, which would make the whole column categorical"
    small = pool.drop(left_out())
    if kind != "frame":
        Path("large").write_bytes(as_file(pool, kind))
        Path("small").write_bytes(as_file(small, kind))
        pool = small = None
    found, expected = prepared(sampled("large"), pool), prepared(sampled("small", None), small)
    pd.testing.assert_frame_equal(found.pool.frame, expected.pool.frame)
    assert found.pool.frame["x"].dtype == np.float32


@pytest.mark.parametrize("characters", [1, 90, 300])
def test_an_untidy_file_streams_as_it_reads_whole(characters, monkeypatch):
    monkeypatch.setattr(streaming, "TEXT_PIECE_CHARACTERS", characters)
    first = "".join(f'a{k};{k},5;"two\nlines"\n' for k in range(70))
    second = "".join(f"Köln {k};b{k};1,{k:03d}\n" for k in range(70))
    text = f"Export\n\nid;x;note\n;mg;\n{first}\nPage 2\nnote;id;x\n{second};Total;9\n"
    Path("pool.csv").write_bytes(text.replace("\n", "\r\n").encode("cp1252"))
    wanted = Wanted(["id", "x", "note"])
    whole = sources.read_source("pool.csv", wanted, "pool")[0]
    streamed = read_sample("pool.csv", wanted, 140, 1, NO_IDS).table
    assert len(whole.lines) == 140
    assert len(list(sources.StreamedPool("pool.csv", wanted).pieces())) > 2
    assert (columns(streamed), list(streamed.lines)) == (columns(whole), list(whole.lines))
    for name in ("notes", "decimal_hint", "subheadings"):
        assert getattr(streamed, name) == getattr(whole, name) != type(getattr(whole, name))()


def test_a_file_is_read_in_ranges_from_a_folder_or_s3(store, monkeypatch):
    monkeypatch.setattr(ranges, "_LEAST_RANGE", 4000)
    opened = open_store(store)
    opened.write("a.parquet", as_file(SMALL[:250], "parquet"))
    opened.write("b.csv", as_file(SMALL[250:], "csv"))
    monkeypatch.setattr(type(opened), "read", None)
    expected = prepared(sampled(), SMALL).pool.frame
    pd.testing.assert_frame_equal(prepared(sampled(f"{store}/")).pool.frame, expected)
    assert prepared(sampled(f"{store}/b.csv")).sampled.sampled_from == 150

    pieces = sources.StreamedPool(f"{store}/a.parquet", Wanted(["id", "x"])).pieces(hashes=[])
    next(pieces)
    opened.write("a.parquet", as_file(SMALL[250::-1], "parquet"))
    with pytest.raises(OpalError, match="changed while it was being read"):
        list(pieces)


@given(st.lists(st.tuples(st.none() | st.integers(0, 300), st.integers(-1, 120)), max_size=12))
@settings(max_examples=40)
def test_ranges_read_as_a_file_does(steps):
    data, store = bytes(range(256)), open_store(None)
    store.write("f", data)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ranges, "_LEAST_RANGE", 16)
        files = ranges.RangeFile(store, store.entry("f")), io.BytesIO(data)
        for position, size in steps:
            for file in files if position is not None else ():
                file.seek(position)
            assert files[0].read(size) == files[1].read(size)
            assert files[0].tell() == files[1].tell()


def test_only_formats_that_are_read_whole_have_limits(monkeypatch):
    limits = Limits(10**6, 10**6, 300, POOL_LIMITS.advice)
    for module in (sources, streaming):
        monkeypatch.setattr(module, "POOL_LIMITS", limits)
    for kind in ("csv", "gz", "parquet", "json"):
        Path(kind).write_bytes(as_file(SMALL, kind))
        with pytest.raises(OpalError, match=r"limit of 300 rows.* set pool\.max_rows"):
            prepared(sampled(kind, 100 if kind == "json" else None))
        assert kind == "json" or len(prepared(sampled(kind)).pool) == 100


def test_faults_outside_the_sample_are_refused():
    early, late = left_out()[[0, -1]]
    name, lines = SMALL["id"][early], SMALL.to_csv(index=False).splitlines()
    for line, message in [
        (lines[early + 1], f"'{name}' is on both .*row {early + 2} and .*row {late + 2}"),
        (" ,1,a,1,1,0.5", f"row {late + 2} has no 'id'"),
        ("new,1", f"row {late + 2} has fewer cells"),
        ('new,"1,a,1,1,0.5', f"row {late + 2} cannot be read"),
    ]:
        Path("pool.csv").write_text("\n".join([*lines[: late + 1], line, *lines[late + 2 :]]))
        with pytest.raises(OpalError, match=message):
            prepared(sampled("pool.csv"))


def test_two_ids_that_share_a_hash_are_no_fault(monkeypatch):
    monkeypatch.setattr(sample, "id_hashes", lambda *given: hashes_of(*given) >> 56 << 56)
    assert len(read_sample(SMALL, Wanted(["id"]), 100, 1, NO_IDS).table.lines) == 100


@pytest.mark.parametrize("kind", ["csv", "gz", "parquet"])
def test_an_empty_or_cut_file_is_refused(kind):
    Path("pool").write_bytes(as_file(SMALL[:0], kind))
    with pytest.raises(OpalError, match="has a header but no rows"):
        prepared(sampled("pool"))
    Path("pool").write_bytes(as_file(SMALL, kind)[:-30])
    with pytest.raises(OpalError, match=r"pool.* (is damaged|has fewer cells)"):
        prepared(sampled("pool"))


def test_a_sampled_rows_fault_is_placed_in_its_own_file():
    row = SMALL.index.difference(left_out())[-1]
    pool = SMALL.assign(binary_good=SMALL["binary_good"].mask(SMALL.index == row, 7))
    Path("pool").mkdir()
    pool[:200].to_parquet("pool/a.parquet")
    pool[200:].to_parquet("pool/b.parquet")
    with pytest.raises(OpalError, match=rf"b\.parquet, row {row - 199}, column 'binary_good'"):
        prepared(sampled("pool"))


def test_a_pool_that_is_no_larger_gives_the_same_campaign():
    SMALL.to_csv("pool.csv", index=False)
    statuses = [run(sampled(rows=rows), SMALL).status() for rows in (None, 400)]
    assert statuses[0] == statuses[1]
    assert statuses[0]["sampled_from"] is None
    with_key, without = (prepared(sampled("pool.csv", rows)) for rows in (400, None))
    pd.testing.assert_frame_equal(with_key.pool.frame, without.pool.frame)
    assert with_key.source_hash == without.source_hash


def test_a_seed_that_was_drawn_is_the_one_that_sampled():
    campaign = Campaign.start(sampled(seed=None), SMALL)
    assert set(campaign.table()["id"]) == kept_ids(SMALL["id"], 100, campaign.status()["seed"])


def test_impossible_designs_are_refused():
    with pytest.raises(OpalError, match=r"budget = 101 is more than pool\.max_rows = 100"):
        prepared(sampled("not-even-read.csv", budget=101))
    with pytest.raises(OpalError, match=r"max_rows .* expected_rows .* remove one"):
        parse_design(design(pool={"max_rows": 100, "expected_rows": 400}))
    rare = SMALL.assign(group=(SMALL.index == left_out()[0]).astype(int))
    with pytest.raises(OpalError, match=r"pool\.max_rows keeps: 100 of the pool's 400 rows"):
        prepared(sampled(), rare)


def test_pilot_rows_may_be_nowhere_in_the_pool_but_outside_the_groups():
    rows = left_out()[:20]
    with pytest.raises(OpalError, match="pilot data and the pool share the ids"):
        prepared(sampled(), SMALL, SMALL.loc[rows])
    pool = SMALL.assign(group=SMALL["group"].mask(SMALL.index.isin(rows), 2))
    assert len(prepared(sampled(), pool, pool.loc[rows]).pilot) == 20


def test_only_the_sample_is_encoded(monkeypatch):
    sizes, describe = [], pool_columns.describe_molecules
    monkeypatch.setattr(
        pool_columns, "describe_molecules", lambda s: sizes.append(len(s)) or describe(s)
    )
    settings = design(estimand={"kind": "mean"}, budget=5, pool={"max_rows": 5, "smiles": "s"})
    prepared(settings, SMALL.assign(s="CCO"))
    assert sizes == [5]


def test_a_changed_file_is_noticed_and_an_untouched_one_is_not_read_again(monkeypatch, recwarn):
    path = write_campaign(".", design(pool={"max_rows": 100}), SMALL)
    Campaign.from_file(path)
    with monkeypatch.context() as patch:
        patch.setattr(sources, "content_hash", None)
        Campaign.from_file(path)
    os.utime("pool.csv", (1, 1))
    Campaign.from_file(path)
    assert not [warning for warning in recwarn if "pool file" in str(warning.message)]
    SMALL.drop(left_out()[0]).to_csv("pool.csv", index=False)
    with pytest.warns(UserWarning, match="has changed since the campaign started"):
        assert Campaign.from_file(path).status()["sampled_from"] == 400


@pytest.mark.parametrize("count", [110, 4000])
def test_the_audit_checks_the_count(count):
    Campaign.start(sampled(), SMALL, store="store")
    assert "sample of 100 of the pool's 400 rows" in " ".join(audit(stored_at("store")))
    forge("started", lambda data: data.update(sampled_from=count))
    with pytest.raises(Discrepancy, match="not those that the seed would keep"):
        list(audit(stored_at("store")))


def test_an_excerpt_comes_from_all_over_a_sorted_file(monkeypatch):
    monkeypatch.setattr(sample, "_ROWS_IN_A_RUN", 5)
    SMALL.sort_values("site").to_csv("pool.csv", index=False)
    table, size = read_excerpt("pool.csv", 100)
    assert (size, len(table.lines), table.columns) == (400, 100, list(SMALL))
    assert set(table.column("site")) == {"a", "b", "c"}
