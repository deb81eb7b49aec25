import pytest

from opal_lib import OpalError
from opal_lib.campaign.audit.replay import audit
from opal_lib.store import artifacts
from tests.helpers import finish_by_inbox, stored_at
from tests.opal_lib.campaign.forging import STORE, forge


@pytest.fixture(autouse=True)
def finished(isolated):
    finish_by_inbox(STORE)


def caught(cause):
    with pytest.raises(OpalError, match=cause):
        list(audit(stored_at(STORE)))


def test_an_honest_campaign_passes_with_no_training_and_no_writing(monkeypatch):
    def contents():
        return {path: path.read_bytes() for path in STORE.rglob("*") if path.is_file()}

    before = contents()
    monkeypatch.setattr("opal_lib.method.fine_tune.build_forecaster", None)
    assert list(audit(stored_at(STORE)))[-1] == "Intervals: 3 checked. They repeat."
    assert contents() == before
    assert {"opal-labeling", "numpy", "cvxpy"} <= stored_at(STORE).state.started.versions.keys()


def test_a_label_altered_in_the_inbox():
    path = STORE / "inbox" / "round-2.csv"
    path.write_text(path.read_text().replace(",0\n", ",1\n", 1))
    caught(r"round-2\.csv was altered")


def test_a_label_altered_in_a_mended_ledger():
    def flip(data):
        accepted = data["readings"][0]["delivery"]["accepted"]
        accepted[min(accepted)] = 1 - accepted[min(accepted)]

    forge("results_read", flip)
    caught(r"round-3\.csv: accepted")


def test_an_altered_artifact():
    path = next(STORE.glob("artifacts/round-002/draw-*"))
    path.write_bytes(path.read_bytes()[:-1] + b"\x07")
    caught(r"draw-.* was altered")


def test_a_probability_altered_along_with_its_hash():
    def raise_one(data):
        store = stored_at(STORE).store
        arrays = artifacts.load_arrays(store, data["arrays"])
        arrays["probabilities"][5] *= 1.001
        data["arrays"] = artifacts.save_arrays(store, "round-003/draw", arrays)

    forge("round_drawn", raise_one)
    caught(r"round 3: probabilities\[5\]")


@pytest.mark.parametrize(
    ("kind", "change", "cause"),
    [
        ("round_drawn", lambda data: data["lambdas"].__setitem__(0, 0.5), "λ"),
        ("round_drawn", lambda data: data["rows"].reverse(), "rows drawn"),
        ("started", lambda data: data.update(seed=8), "round 1"),
        ("analysed", lambda data: data["result"]["intervals"][0].update(lower=1.5), "lower"),
    ],
)
def test_a_forged_event(kind, change, cause):
    forge(kind, change)
    caught(cause)


def test_an_altered_event():
    path = STORE / "ledger" / "000002.json"
    path.write_text(path.read_text().replace('"size":30', '"size":31'))
    caught(r"000002\.json was altered")


def test_a_cut_tail():
    max((STORE / "ledger").iterdir()).unlink()
    caught("tail was cut off")


def test_an_altered_request():
    path = STORE / "requests" / "round-001.csv"
    path.write_text(path.read_text() + "extra,\n")
    caught("not the request")
