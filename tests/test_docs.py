"""The docs' examples run, and the references name everything that is public."""

import re
from functools import cache
from pathlib import Path

import pytest
from pydantic import BaseModel
from typer.main import get_command

import opal_lib
from opal_cli.main import app
from opal_lib.config.estimand_keys import KINDS
from opal_lib.config.schema import Design
from opal_lib.config.sections import EstimandSettings
from opal_lib.labels.base import Label
from tests.doc_examples import DOCS, check_quote, run_examples
from tests.helpers import ROOT, design, run

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]


def text(name):
    return (DOCS / name).read_text()


@pytest.mark.usefixtures("prefect")
@pytest.mark.slow
def test_the_tutorial():
    _, printed = run_examples("tutorial.md")
    assert "96 accepted" in printed[5]
    assert "Round 2 waits" in printed[6]
    assert "Read results-round-002.csv: 96 accepted" in printed[8]
    assert "After round 2" in printed[8]
    assert "no difference" in printed[-1]


@pytest.mark.slow
def test_the_api_page():
    names, _ = run_examples("api.md")
    assert names["campaign"].interval().labels == 300


@pytest.mark.slow
def test_the_estimands_page():
    names, printed = run_examples("estimands.md")
    assert len(printed) == text("estimands.md").count("```toml")
    assert names["campaign"].status()["state"] == "complete"


@pytest.mark.slow
def test_the_questions_page():
    _, printed = run_examples("questions.md", python_first=True)
    assert len(printed) == text("questions.md").count("```toml")
    assert "None" not in printed


OUTPUT = "Round 2: 96 labels.\n  Stored in /a/b.\n  The mean is 0.31 (-0.2 to 1,200).\n"


def test_a_quote_may_skip_lines_and_words(monkeypatch):
    monkeypatch.delenv("TEST_REFRESH_DOCS", raising=False)
    check_quote(Path("page.md"), "Round 2: …\n\nThe mean is 0.31 (-0.2 to 1,200).\n", OUTPUT)


@pytest.mark.parametrize("quote", ["Round 2: 95 labels.", "Round 2", "Stored in …\nRound 2: …"])
def test_a_quote_with_other_figures_words_or_order_is_noticed(quote, monkeypatch):
    monkeypatch.delenv("TEST_REFRESH_DOCS", raising=False)
    with pytest.raises(AssertionError, match=r"page\.md"):
        check_quote(Path("page.md"), quote + "\n", OUTPUT)


def test_a_quote_can_be_refreshed(monkeypatch):
    monkeypatch.setenv("TEST_REFRESH_DOCS", "1")
    page, quote = Path("page.md"), "  The mean is 0.4 (0.1 to …\n"
    page.write_text(f"About 0.4:\n```text\n{quote}```\n")
    check_quote(page, quote, OUTPUT)
    assert page.read_text() == "About 0.4:\n```text\n  The mean is 0.31 (-0.2 to …\n```\n"


def code_spans(markdown):
    """The inline code spans. Fenced examples do not count as documenting a name."""
    return set(re.findall(r"`([^`\n]+)`", re.sub(r"^```.*?^```", "", markdown, flags=re.M | re.S)))


def section(markdown, title):
    """The text under the one second-level heading that contains `title`."""
    [found] = [part for part in markdown.split("\n## ")[1:] if title in part.partition("\n")[0]]
    return found


def column_spans(markdown, column=0):
    """The code spans in one column of the tables, without their header rows."""
    body = re.sub(r"^\|.*\n\|---.*", "", markdown, flags=re.M)
    rows = [line.split("|")[1:] for line in body.splitlines() if line.startswith("|")]
    return code_spans("\n".join(row[column] for row in rows))


def leading_names(spans):
    """`compare = [a, b]` documents `compare`, and `draw(probabilities, seed)` documents `draw`."""
    return {re.split(r"\(| = ", span)[0] for span in spans}


def keys_of(model):
    """As a campaign file spells them: `label` for the field `labels`, and `class` for `classes`."""
    return {field.alias or name: field for name, field in model.model_fields.items()}


def campaign_file_reference(page):
    """Gives (place, required names, documented names), as the next two functions do."""
    top_level = []
    for name, field in keys_of(Design).items():
        if name == "estimand":
            continue
        model = Label if name == "label" else field.annotation
        if isinstance(model, type) and issubclass(model, BaseModel):
            part = section(page, f"`[{name}]`")
            # Where several sections share a table, each key is written with its section's name.
            shared = len(code_spans(part.partition("\n")[0])) > 1
            prefix = f"{name}." if shared else ""
            yield name, {prefix + key for key in keys_of(model)}, column_spans(part)
        else:
            top_level.append(name)
    yield "top level", top_level, column_spans(section(page, "Top level"))

    part = section(page, "`[estimand]`")
    yield "estimand kinds", KINDS, column_spans(part)
    header = code_spans(re.search(r"^\|.*", part, re.M)[0])
    common = code_spans(part.partition("Every kind takes")[2])
    keys = leading_names(column_spans(part, 1)) | header | common
    yield "estimand", keys_of(EstimandSettings), keys


def commands_reference(page):
    commands = get_command(app).commands
    usages = [span.split() for span in column_spans(page.partition("\n## ")[0])]
    yield "commands", commands, {words[1] for words in usages}
    flags = {o for c in commands.values() for p in c.params for o in p.opts if o.startswith("--")}
    yield "flags", flags, set(re.findall(r"--[\w-]+", " ".join(code_spans(page))))
    yield "status", status_fields(), column_spans(section(page, "Status as JSON"))


def guides(page, estimands_page):
    """Each public name is put to use in a guide. test_site.py checks the API reference."""
    called = set(re.findall(r"\bopal\.([A-Z]\w*)\(", estimands_page))
    spans = code_spans(page) | code_spans(estimands_page)
    yield "names", opal_lib.__all__, leading_names(spans) | called


@cache
def status_fields():
    return list(run(design()).status())


def undocumented(pages):
    references = [
        *campaign_file_reference(pages["campaign-file.md"]),
        *commands_reference(pages["commands.md"]),
        *guides(pages["api.md"], pages["estimands.md"]),
    ]
    return [
        (place, name)
        for place, required, documented in references
        for name in required
        if name not in documented
    ]


def all_pages():
    return {page.name: page.read_text() for page in PAGES}


def test_the_references_are_whole():
    assert undocumented(all_pages()) == []


@pytest.mark.parametrize(
    ("page", "removed", "missing"),
    [
        ("campaign-file.md", "`h`", ("estimand", "h")),
        ("campaign-file.md", "`q`", ("estimand", "q")),
        ("campaign-file.md", "`id`", ("pool", "id")),
        ("campaign-file.md", "`class`", ("estimand", "class")),
        ("campaign-file.md", "`classes`", ("label", "classes")),
        # Each of these is still on its page: in another table, or inside a longer name.
        ("campaign-file.md", "| `decimal` | detected | As for the pool. |", ("label", "decimal")),
        ("campaign-file.md", "`pilot.path`", ("pilot", "pilot.path")),
        ("commands.md", "`round` ", ("status", "round")),
        ("commands.md", " [--no-mlflow]", ("flags", "--no-mlflow")),
        ("api.md", "`draw`", ("names", "draw")),
    ],
)
def test_a_name_that_is_removed_from_a_reference_is_noticed(page, removed, missing):
    pages = all_pages()
    pages[page] = pages[page].replace(removed, "")
    assert undocumented(pages) == [missing]


def anchors(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.M | re.S)
    headings = re.findall(r"^#+ (.*)", prose, re.M)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), f"{target}#{anchor}"


def test_every_picture_is_shown_and_has_alt_text():
    shown = set()
    for page in PAGES:
        for alt, target in re.findall(r"!\[([^]]*)\]\((?!https:)([^)]+)\)", page.read_text()):
            assert alt.strip(), f"{target} in {page.name}"
            shown.add((page.parent / target).resolve())
    assert shown == {picture.resolve() for picture in DOCS.glob("images/*")}
