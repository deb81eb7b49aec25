"""A MkDocs hook that makes a site of pages that are written to be read in the repository.

Their links are relative to the repository, and two of them are outside docs/.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_ROOT = Path(__file__).parents[1]
_SITE_PATHS = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
_REPOSITORY_PATHS = {site: own for own, site in _SITE_PATHS.items()}
# Code is matched too, so that what looks like a link inside it is passed over.
_CODE_OR_LINK = re.compile(
    r"^```.*?^```|`[^`\n]+`|(?P<text>!?\[[^][]*\])\((?P<path>[^():#\s]+)(?P<anchor>#[^)]*)?\)",
    re.M | re.S,
)


def on_config(config: MkDocsConfig) -> None:
    """A section of `nav` that names a folder lists all its pages, or is left out if it has none."""
    for section in config.nav or ():
        for title, content in section.items():
            if isinstance(content, str) and content.endswith("/"):
                section[title] = pages_in(Path(config.docs_dir), content)
    config.nav = [section for section in config.nav or () if all(section.values())]


def pages_in(docs: Path, folder: str) -> list[str]:
    """In the order in which the README links to them, and then any others by name."""
    pages = sorted(f"{folder}{page.name}" for page in (docs / folder).glob("*.md"))
    readme = (docs.parent / "README.md").read_text(encoding="utf-8")
    return sorted(pages, key=lambda page: (page not in readme, readme.find(page)))


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for own, site in _SITE_PATHS.items():
        files.append(File.generated(config, site, abs_src_path=str(_ROOT / own)))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    return with_site_links(markdown, page.file.src_uri)


def on_page_content(html: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Keep a figure on one line with its error, in a narrow column."""
    return re.sub(r"(?<=\d) ± (?=\d)", "&nbsp;±&nbsp;", html)


def with_site_links(markdown: str, page: str) -> str:
    """`page` is the path in the site. A link to source code, which the site lacks, becomes text."""
    folder = posixpath.dirname(_REPOSITORY_PATHS.get(page, f"docs/{page}"))

    def rewritten(match: re.Match[str]) -> str:
        if not match["path"]:
            return match[0]
        target = posixpath.normpath(posixpath.join(folder, match["path"]))
        if target in _SITE_PATHS or target.startswith("docs/"):
            in_site = _SITE_PATHS.get(target, target.removeprefix("docs/"))
            path = posixpath.relpath(in_site, posixpath.dirname(page) or ".")
            return f"{match['text']}({path}{match['anchor'] or ''})"
        # A broken link is left for MkDocs to report.
        return match["text"].strip("![]") if (_ROOT / target).exists() else match[0]

    return _CODE_OR_LINK.sub(rewritten, markdown)
