"""Draw the pictures of the README and of docs/how-it-works.md, from campaigns on generated data."""

import io
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from PIL import Image
from sklearn.linear_model import LogisticRegression

from opal_cli.run.demo import generated_library, write_demo
from opal_lib import simulate
from opal_lib.config.loading import design_and_folder
from opal_lib.events.arrays import load_draw
from opal_lib.report import figures
from opal_lib.sampling.base import random_order
from opal_lib.simulation.study import Study
from opal_lib.simulation.trials import Trial, play

IMAGES = Path(__file__).parents[1] / "docs" / "images"
_POOL_ROWS, _TRAINING_ROWS, _BUDGET, _CAMPAIGNS = 5000, 1000, 300, 40


def demo() -> list[Figure]:
    """Two figures of the demo's report: the intervals, and the last round's policy."""
    with tempfile.TemporaryDirectory() as folder:
        study = Study.load(*design_and_folder(write_demo(Path(folder))[0]))
    design = study.design
    campaign = play(study, Trial("opal", design.budget, design.seed or 0, interim=True))
    state = campaign.state

    found = {one.number: one.result.intervals[0] for one in state.rounds if one.result}
    history = figures.interval_figure(list(found), list(found.values()))
    axes = history.axes[0]
    truth = study.truths()[0].natural
    axes.axhline(truth, color=figures.colour(1), linewidth=1, zorder=0, label="with every label")
    axes.set(title="", ylabel="odds ratio")
    axes.set_title("The interval after each round", fontsize=10)
    history.legends.clear()
    axes.legend(fontsize=8, frameon=False, loc="upper right", ncols=2)
    history.set_size_inches(4.6, 3.3)

    drawn = state.rounds[-1].drawn
    order = random_order([segment.rows for segment in state.segments], state.seed)
    arrays = load_draw(campaign.store, drawn.arrays)
    policy = figures.policy_figure(drawn, arrays, order, design.labels[0])
    policy.axes[0].set_title("Each compound's chance of being labelled", fontsize=10)
    return [history, policy]


def _library_with_predictions() -> pd.DataFrame:
    """Balancing the classes is a common habit. It makes the model predict too many actives."""
    library = generated_library(_POOL_ROWS + _TRAINING_ROWS)
    pool, training = library[:_POOL_ROWS], library[_POOL_ROWS:]
    features = ["logp", "polar_area", "aromatic_rings", "halogenated"]
    model = LogisticRegression(class_weight="balanced", max_iter=1000)
    model.fit(training[features], training["active"])
    return pool.assign(
        biased=model.predict_proba(pool[features])[:, 1],
        useless=np.random.default_rng(0).random(len(pool)),
    )


def _campaigns(pool: pd.DataFrame, prediction: str, method: str) -> pd.DataFrame:
    design = {
        "budget": _BUDGET,
        "batch_size": 100,
        "seed": 1,
        "pool": {"id": "compound", "prediction": prediction},
        "label": {"column": "active", "type": "binary"},
        "estimand": {"kind": "mean"},
    }
    return simulate(design, pool, trials=_CAMPAIGNS, methods=[method], workers=1).trials


def _draw_intervals(axes: Axes, trials: pd.DataFrame, truth: float) -> None:
    lower, upper, places = trials["pool_lower"], trials["pool_upper"], range(len(trials))
    holds = (lower <= truth) & (truth <= upper)
    colours = [figures.colour(0 if held else 1) for held in holds]
    axes.hlines(places, lower, upper, colors=colours, linewidth=1.6)
    axes.scatter(trials["estimate"], places, s=7, c=colours)
    width = 100 * (upper - lower).mean()
    axes.set_xlabel(f"{holds.sum()} of {len(holds)} hold the truth\nmean width {width:.1f} points")


def why_it_works() -> list[Figure]:
    pool = _library_with_predictions()
    truth, predicted = pool["active"].mean(), pool["biased"].mean()
    figure = Figure((8.8, 3.9), layout="constrained")
    random, alone, both, useless = panels = figure.subplots(1, 4, sharex=True, sharey=True)
    for axes, title, prediction, method in (
        (random, "Random labels", "biased", "classical"),
        (both, "OPAL, with that model", "biased", "opal"),
        (useless, "OPAL, with a useless model", "useless", "opal"),
    ):
        _draw_intervals(axes, _campaigns(pool, prediction, method), truth)
        axes.set_title(title, fontsize=10)
    alone.scatter([predicted] * _CAMPAIGNS, range(_CAMPAIGNS), s=7, color=figures.colour(1))
    alone.set_title("A biased model alone", fontsize=10)
    alone.set_xlabel(f"always {100 * (predicted - truth):.0f} points too high")
    for axes in panels:
        axes.axvline(truth, color="black", linewidth=1)
        axes.spines[["top", "right", "left"]].set_visible(False)
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    random.set(yticks=[], ylabel="one line for each campaign")
    figure.suptitle(f"What share of the pool is active? The truth is {truth:.1%}.", fontsize=11)
    return [figure]


def save(side_by_side: list[Figure], path: Path) -> None:
    """A palette of colours keeps the file small."""
    parts = [Image.open(io.BytesIO(figures.png(figure))) for figure in side_by_side]
    whole = np.hstack([np.asarray(part.convert("RGB")) for part in parts])
    Image.fromarray(whole).quantize(256).save(path, optimize=True)


if __name__ == "__main__":
    save(demo(), IMAGES / "demo.png")
    save(why_it_works(), IMAGES / "why-it-works.png")
