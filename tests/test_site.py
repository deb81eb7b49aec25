"""The manual builds as a site that is whole, and that loads nothing from another host."""

import inspect
import re
from html.parser import HTMLParser

import pytest
from mkdocs.commands.build import build
from mkdocs.config import load_config

import opal_lib
from scripts.site_hook import pages_in, with_site_links
from tests.helpers import ROOT


class Page(HTMLParser):
    """A built page's text, and its tags with their attributes."""

    def __init__(self, path):
        super().__init__()
        self.html, self.tags = path.read_text(encoding="utf-8"), []
        self.feed(self.html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """`strict` fails the build on any warning, such as a broken link or anchor."""
    folder = tmp_path_factory.mktemp("site")
    build(load_config(str(ROOT / "mkdocs.yml"), strict=True, site_dir=str(folder)))
    return {path.relative_to(folder).as_posix(): Page(path) for path in folder.rglob("*.html")}


@pytest.mark.slow
def test_every_page_is_in_the_navigation(site):
    links = (own for tag, own in site["index.html"].tags if tag == "a")
    listed = {own["href"] for own in links if "md-nav__link" in own.get("class", "")}
    docs = ROOT / "docs"
    pages = {path.relative_to(docs).with_suffix(".html").as_posix() for path in docs.rglob("*.md")}
    pages |= {"index.html", "contributing.html"}
    assert {href for href in listed if "#" not in href} == pages


def test_every_public_name_and_method_is_in_the_reference(site):
    methods = [f"Campaign.{name}" for name in vars(opal_lib.Campaign) if not name.startswith("_")]
    headings = {own.get("id") for tag, own in site["api-reference.html"].tags if tag[0] == "h"}
    names = [*opal_lib.__all__, *methods]
    assert [name for name in names if f"opal_lib.{name}" not in headings] == []


@pytest.mark.parametrize("name", ["Interval", "JointResult", "Plan", "Simulation", "OutsideLabels"])
def test_every_field_is_described_in_the_reference(site, name):
    entry = site["api-reference.html"].html.split(f'id="opal_lib.{name}"')[1].split("<h3")[0]
    described = re.findall(r"<b><code>(?:<[^>]+>)*(\w+)", entry)
    assert described == list(inspect.get_annotations(getattr(opal_lib, name)))


def test_the_docstrings_examples_are_shown_as_code(site):
    """Under any heading but `Examples`, Markdown takes `>>>` for a quotation."""
    assert "blockquote" not in {tag for tag, _ in site["api-reference.html"].tags}


def test_nothing_is_loaded_from_another_host(site):
    for name, page in site.items():
        for tag, own in page.tags:
            address = own.get("src") or (own.get("href", "") if tag == "link" else "")
            assert "//" not in address, name
            # For these two, the theme's script would fetch a library or the repository's figures.
            assert own.get("class") != "mermaid" and own.get("data-md-component") != "source", name


@pytest.mark.parametrize(
    ("page", "written", "in_site"),
    [
        ("index.md", "[a](docs/files.md#b) ![c](docs/d.png)", "[a](files.md#b) ![c](d.png)"),
        ("index.md", "[`a`](CONTRIBUTING.md)", "[`a`](contributing.md)"),
        ("recipes/a.md", "[a](../../README.md) [b](../b.md)", "[a](../index.md) [b](../b.md)"),
        ("files.md", "[`tables/`](../opal_lib/tables)", "`tables/`"),
        ("files.md", "[gone](../gone.py)", None),
        ("index.md", "[a](https://example.org/docs/a.md) [b](#b)", None),
        ("index.md", "`f[0](docs/a)`\n```python\nf[0](docs/a)\n```", None),
    ],
)
def test_a_link_in_the_repository_becomes_one_in_the_site(page, written, in_site):
    assert with_site_links(written, page) == (in_site or written)


def test_recipes_follow_the_readme_and_none_is_left_out(tmp_path):
    (tmp_path / "docs" / "recipes").mkdir(parents=True)
    for name in "abc":
        (tmp_path / "docs" / "recipes" / f"{name}.md").touch()
    (tmp_path / "README.md").write_text("[C](docs/recipes/c.md), [B](docs/recipes/b.md)")
    assert pages_in(tmp_path / "docs", "recipes/") == [f"recipes/{name}.md" for name in "cba"]
