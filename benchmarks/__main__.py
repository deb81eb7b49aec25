"""python -m benchmarks [SECTION ...] [--data FOLDER] [--share 0.1] [--against VERSION]"""

import argparse
import time
from importlib import import_module
from pathlib import Path

from benchmarks.common import STUDIES, Settings
from benchmarks.real_pools import NEEDS, missing_files

_MODULES = dict.fromkeys(("studies", "molecules", "comparators", "rounds"), "studies")
_MODULES |= dict.fromkeys(("evaluation", "panel", "judges"), "real_questions")
_MODULES |= dict.fromkeys(("media", "intents", "tuning", "encoding"), "media")
_GENERATED = (
    "coverage",
    "ends",
    "families",
    "extension",
    "harm",
    "estimands",
    "questions",
    "clusters",
    "paper",
    "stopping",
    "lab_checks",
    "assay_checks",
)
_SECTIONS = (*NEEDS, *_GENERATED, "speed", "scale", "sample", "idle", "startup")


def _arguments(given: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("sections", nargs="*", help=", ".join(_SECTIONS))
    parser.add_argument(
        "--data",
        type=Path,
        help="the folder of the real pools (default: data, beside --studies)",
    )
    parser.add_argument(
        "--studies", type=Path, default=STUDIES, help="the folder of the studies' campaign files"
    )
    parser.add_argument("--share", type=float, default=1.0, help="the share of the trials to run")
    parser.add_argument("--against", help="a checkout or git revision for startup to compare with")
    parser.add_argument("--out", type=Path, default=Path("bench-results"))
    arguments = parser.parse_args(given)
    if unknown := set(arguments.sections) - set(_SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    # A shell leaves the ~ of `make bench DATA=~/pools` as it is.
    arguments.studies = arguments.studies.expanduser().resolve()
    if not (arguments.studies / "stance.toml").is_file():
        parser.error(f"{arguments.studies} does not hold the studies' campaign files")
    if arguments.data and not arguments.data.expanduser().is_dir():
        parser.error(f"{arguments.data} is not a folder")
    arguments.data = (arguments.data or arguments.studies.parent / "data").expanduser().resolve()
    return arguments


def main(given: list[str] | None = None) -> None:
    arguments = _arguments(given)
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.sections or _SECTIONS:
        missing = missing_files(name, arguments.data)
        reason = f"{arguments.data} lacks {', '.join(missing)}. See docs/benchmark-pools.md."
        if missing and name in NEEDS:
            print(f"## {name}: skipped, as {reason}\n")
            continue
        print(f"## {name}\n")
        if missing:
            print(f"The rows on real pools are left out, as {reason}\n")
        settings = Settings(arguments.studies, arguments.share, None if missing else arguments.data)
        module = _MODULES.get(name, name)
        options = {"against": arguments.against} if name == "startup" else {}
        began = time.monotonic()
        with (arguments.out / f"{name}.md").open("w", encoding="utf-8") as file:
            for line in getattr(import_module(f"benchmarks.{module}"), name)(settings, **options):
                print(line, flush=True)
                print(line, file=file, flush=True)
        print(f"\n({time.monotonic() - began:.0f} s)\n")


if __name__ == "__main__":
    main()
