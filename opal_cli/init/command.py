"""The command that writes a campaign file."""

from pathlib import Path
from typing import Annotated, Any

import typer

from opal_cli.arguments import command_line
from opal_cli.output import say, warn
from opal_lib.core.errors import OpalError, listed

LIST_OPTIONS = ("--classes", "--compare", "--evaluate", "--prediction", "--features", "--send")
Words = list[str] | None


def _option(flag: str, metavar: str, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help, show_default=False)


def init(
    pool: Annotated[str, typer.Argument(metavar="POOL", help="A table with a row for each item.")],
    out: Annotated[Path | None, _option("--out", "FILE", "The campaign file to write.")] = None,
    label: Annotated[
        Words, _option("--label", "COLUMN", "The column that the lab fills in. Repeat for a panel.")
    ] = None,
    type_: Annotated[
        Words, _option("--type", "TYPE", "Such as binary, continuous or categorical.")
    ] = None,
    classes: Annotated[
        Words, _option("--classes", "NAME ...", "The classes of a categorical label.")
    ] = None,
    threshold: Annotated[
        Words, _option("--threshold", "RULE", "When a measurement is positive, such as '<10'.")
    ] = None,
    estimand: Annotated[
        Words,
        _option(
            "--estimand",
            "KIND",
            "mean, median, shares, difference, odds_ratio, risk_ratio, accuracy, precision, "
            "recall, specificity, f1, kappa, auc, mae or rmse.",
        ),
    ] = None,
    class_: Annotated[
        Words, _option("--class", "NAME", "The class that the estimand is about.")
    ] = None,
    group: Annotated[
        str | None, _option("--group", "COLUMN", "The column of the groups to compare.")
    ] = None,
    compare: Annotated[
        Words, _option("--compare", "A B", "Its exposed value, and then the reference.")
    ] = None,
    evaluate: Annotated[
        Words, _option("--evaluate", "COLUMN ...", "The answers of a model to evaluate, or of two.")
    ] = None,
    budget: Annotated[str | None, _option("--budget", "N", "Labels to buy in all.")] = None,
    batch_size: Annotated[str | None, _option("--batch-size", "N", "Labels in each round.")] = None,
    id_: Annotated[str | None, _option("--id", "COLUMN", "The column of ids.")] = None,
    prediction: Annotated[
        Words, _option("--prediction", "COLUMN ...", "Existing predictions of the label.")
    ] = None,
    features: Annotated[
        Words, _option("--features", "COLUMN ...", "What the model may learn from.")
    ] = None,
    send: Annotated[
        Words, _option("--send", "COLUMN ...", "What the lab sees beside the id.")
    ] = None,
    smiles: Annotated[str | None, _option("--smiles", "COLUMN", "Chemical structures.")] = None,
    text: Annotated[str | None, _option("--text", "COLUMN", "Text for the model to read.")] = None,
    image: Annotated[str | None, _option("--image", "COLUMN", "Names of image files.")] = None,
    image_root: Annotated[
        str | None, _option("--image-root", "PATH", "Their folder, zip or S3 prefix.")
    ] = None,
    cluster: Annotated[
        str | None, _option("--cluster", "COLUMN", "What names related rows, or 'scaffold'.")
    ] = None,
    name: Annotated[
        str | None, _option("--name", "NAME", "The campaign's name. The default is the pool's.")
    ] = None,
    seed: Annotated[int | None, _option("--seed", "N", "Fixes every random choice.")] = None,
    decimal: Annotated[
        str | None, _option("--decimal", "MARK", "The pool's decimal mark, if it is unclear.")
    ] = None,
    encoding: Annotated[
        str | None, _option("--encoding", "NAME", "The pool's code page, if it is unclear.")
    ] = None,
    yes: Annotated[
        bool, typer.Option("--yes", "-y", help="Accept the guesses, and ask nothing.")
    ] = False,
) -> None:
    """Write a commented campaign file for a pool.

    What no flag gives is guessed from the pool's columns, and at a terminal you are asked. In a
    list of columns, * stands for any text. The word none switches a guess off.
    """
    from opal_cli.init.answers import Answers, is_at_terminal
    from opal_cli.init.choices import choose
    from opal_cli.init.review import hints, summary, try_out
    from opal_cli.init.survey import Survey
    from opal_cli.init.template import campaign_text, name_for
    from opal_lib.config.loading import resolve

    out = out or Path(f"{name or name_for(pool)}.toml")
    _check_before_asking(out, name or name_for(pool), seed, decimal, encoding)
    given = {
        "label": label,
        "type": type_,
        "classes": classes,
        "threshold": threshold,
        "estimand": estimand,
        "class": class_,
        "group": group,
        "compare": compare,
        "evaluate": evaluate,
        "budget": budget,
        "batch-size": batch_size,
        "id": id_,
        "prediction": prediction,
        "features": features,
        "send": send,
        "cluster": cluster,
        "smiles": smiles,
        "text": text,
        "image": image,
        "image-root": image_root,
    }
    flags = {f: [v] if isinstance(v, str) else v for f, v in given.items() if v is not None}
    answers = Answers(flags, at_terminal=is_at_terminal() and not yes)
    survey = Survey.read(resolve(pool, None), decimal, encoding)
    if answers.at_terminal:
        say(f"The pool has {survey.size:,} rows and the columns {listed(survey.columns, 30)}.")
        say("Press Enter to accept the guess in brackets. Put commas between several answers.\n")
    choices = choose(survey, answers)
    written = campaign_text(survey, choices, out.resolve().parent, name or name_for(pool), seed)
    notes = try_out(written, survey, out)
    with out.open("x", encoding="utf-8") as file:
        file.write(written)
    for line in (f"Wrote {out}:", *summary(choices), "", *hints(survey, choices)):
        say(line)
    for note in notes:
        warn(note)
    say(f"Check the file, then: {command_line('run', out, None)}")


def _check_before_asking(
    out: Path, name: str, seed: int | None, decimal: str | None, encoding: str | None
) -> None:
    from opal_lib.config.loading import parse_design

    keys = {"name": name, "seed": seed, "pool": {"decimal": decimal, "encoding": encoding}}
    rest = {"budget": 2, "label": {"type": "binary"}, "estimand": {"kind": "mean"}}
    parse_design(keys | rest, f"{out} was not written")
    if out.exists():
        raise OpalError(f"{out} exists already. Name another file with --out.")
    if not out.resolve().parent.is_dir():
        raise OpalError(f"The folder {out.parent} does not exist. Create it, or change --out.")
