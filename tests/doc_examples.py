"""Run a page of the docs as a reader would: its fenced blocks, in order, in the working directory.

    any block that starts with `# name.ext`   is saved under that name
    python   is run, and its names carry over to the next block
    sh       has one `opal` or `python` command on each line
    toml     replaces those tables of the page's `base` design, which is replayed on its `pool`
    text     quotes lines, in order, that the last block printed; `…` stands for any words

Indented blocks are only shown. With TEST_REFRESH_DOCS=1, the tests write today's figures into the
quoted lines, and today's pictures into docs/images.
"""

import base64
import io
import os
import re
import runpy
import shlex
import sys
import tomllib
import warnings
from contextlib import redirect_stdout
from pathlib import Path
from unittest.mock import patch

import opal_lib
from opal_lib.config.schema import Design
from tests.command_line import opal
from tests.helpers import ROOT

DOCS = ROOT / "docs"
_BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.M | re.S)
_NUMBER = r"-?\d+(?:[.,]\d+)*"


def run_examples(page, python_first=False):
    """Gives the Python blocks' names, and what each command or TOML fragment printed.

    `python_first` is for a page that keeps the making of its data for the end.
    """
    path, names, printed, latest = DOCS / page, {}, [], ""
    sys.path.insert(0, str(Path.cwd()))
    blocks = _BLOCK.findall(path.read_text())
    if python_first:
        blocks.sort(key=lambda block: block[0] != "python")
    for language, code in blocks:
        if file := re.match(r"# ([\w-]+\.\w+)\n", code):
            Path(file[1]).write_text(code)
        elif language == "python":
            with redirect_stdout(io.StringIO()) as output:
                exec(code, names)
            latest = output.getvalue()
        elif language == "sh":
            outputs = [_run_command(line) for line in code.replace("\\\n", "").splitlines()]
            printed += outputs
            latest = "".join(outputs)
        elif language == "toml":
            printed.append(latest := _replay(code, names))
        elif language == "text":
            check_quote(path, code, latest)
        else:
            assert language == "mermaid", f"{page} has a {language} block, which cannot be run"
    return names, printed


def _run_command(line):
    program, *arguments = shlex.split(line, comments=True)
    if program == "python":
        with redirect_stdout(io.StringIO()) as output, patch.object(sys, "argv", arguments):
            runpy.run_path(arguments[0], run_name="__main__")
        return output.getvalue()
    assert program == "opal", f"only opal and python can be run, not: {line}"
    return opal(*arguments).stdout


def _replay(fragment, names):
    """The labels are the pool's columns of the same names."""
    settings, pool = names["base"] | tomllib.loads(fragment), names["pool"]
    if "pilot" in names:
        names["pilot"].to_csv("pilot.csv", index=False)
    columns = ["id", *(label.column for label in Design.model_validate(settings).labels)]
    with warnings.catch_warnings(action="ignore"):
        campaign = opal_lib.Campaign.start(settings, pool)
        while (request := campaign.next_round()) is not None:
            campaign.add_labels(pool.loc[pool["id"].isin(request["id"]), columns])
    return str(campaign.interval())


def _is_refreshing():
    return bool(os.environ.get("TEST_REFRESH_DOCS"))


def check_quote(path, quote, output):
    """A line is found by its words, and then its figures must be the same too."""
    lines, current = iter(output.splitlines()), []
    for quoted in quote.splitlines():
        if not quoted.strip():
            current.append("")
            continue
        parts = (map(re.escape, re.split(_NUMBER, part)) for part in quoted.strip().split("…"))
        pattern = ".*".join(f"({_NUMBER})".join(words) for words in parts)
        found = next(filter(None, (re.fullmatch(pattern, line.strip()) for line in lines)), None)
        assert found, f"{path.name} quotes {quoted!r}, which is not in:\n{output}"
        figures = zip(re.split(_NUMBER, quoted), [*found.groups(), ""], strict=True)
        current.append("".join(words + figure for words, figure in figures))
    today = "\n".join(current) + "\n"
    if _is_refreshing():
        path.write_text(path.read_text().replace(f"```text\n{quote}```", f"```text\n{today}```"))
    else:
        assert quote == today, f"TEST_REFRESH_DOCS=1 would update {path.name} to:\n{today}"


def check_picture(name, report, alt, number=0):
    """The report still has the figure in docs/images/`name`: the `number`-th with this alt text."""
    found = re.findall(f'base64,([^"]+)" alt="{re.escape(alt)}', Path(report).read_text())
    assert len(found) > number, f"{report} has no figure of {alt!r}"
    if _is_refreshing():
        (DOCS / "images" / name).write_bytes(base64.b64decode(found[number]))
