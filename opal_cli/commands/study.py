"""Commands that buy no label: plan and simulate."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from opal_cli.arguments import Dask, File, Json, StoreOption, cluster_at
from opal_cli.output import say, table, warn
from opal_lib.core.errors import OpalError

if TYPE_CHECKING:
    from opal_lib.simulation.api import Simulation
    from opal_lib.simulation.planning import Plan

Budgets = Annotated[
    list[str] | None, typer.Option("--budgets", metavar="N ...", help="Budgets to compare.")
]


def _words(values: list[str] | None) -> list[str]:
    return [word for value in values or [] for word in value.replace(",", " ").split()]


def _whole_numbers(values: list[str] | None) -> list[int]:
    if wrong := [word for word in _words(values) if not word.isdecimal()]:
        raise OpalError(f"--budgets takes whole numbers of labels, not {wrong[0]!r}.")
    return [int(word) for word in _words(values)]


def plan(
    file: File,
    budgets: Budgets = None,
    width: Annotated[float | None, typer.Option(help="Find the budget for this width.")] = None,
    effect: Annotated[
        float | None, typer.Option(help="Find the budget that tells this value from the null.")
    ] = None,
    power: Annotated[float, typer.Option(help="The chance of doing so.")] = 0.8,
    about: Annotated[str, typer.Option(help="Which interval: population or pool.")] = "population",
    pilot: Annotated[str | None, typer.Option(help="Pilot data, in place of the file's.")] = None,
    as_json: Json = False,
    store: StoreOption = None,
) -> None:
    """Show what each budget is expected to buy, before any label is bought."""
    from opal_lib.config.loading import CampaignFile, resolve
    from opal_lib.pool.leaks import leak_notes
    from opal_lib.simulation.planning import plan as make_plan

    read = CampaignFile.read(file)
    for note in leak_notes(read.design, resolve(str(read.design.pool.path), read.folder)):
        warn(note)
    options: dict[str, Any] = {"width": width, "effect": effect, "power": power, "about": about}
    found = make_plan(file, pilot=pilot, budgets=_whole_numbers(budgets), **options)
    if as_json:
        tables = {name: getattr(found, name).to_dict("records") for name in ("budgets", "groups")}
        print(json.dumps(vars(found) | tables, indent=2))
        return
    _say_plan(found)
    beyond = "more than labelling the whole pool can give"
    if found.sampled_from:
        beyond = "more than labelling the whole sample can give; raise pool.max_rows"
    if width is not None:
        needed = found.budget_for_width
        say(f"A width of {width:g} needs {f'{needed:,} labels' if needed else beyond}.")
    if effect is not None:
        needed = found.budget_for_power
        say(f"{power:.0%} power at {effect:g} needs {f'{needed:,} labels' if needed else beyond}.")
    say("\nThis assumes:")
    for assumption in found.assumptions:
        say(f"  - {assumption}")


def _say_plan(found: "Plan") -> None:
    columns = {
        "budget": ("budget", ","),
        "width": ("width", ".3g"),
        "pool_width": ("pool width", ".3g"),
        "effective_sample_size": ("ESS", ",.0f"),
        "labels_saved": ("labels saved", ","),
        "labels_saved_classical": ("(no model)", ","),
        "cost": ("cost", ",.0f"),
        "money_saved": ("money saved", ",.0f"),
        "money_saved_classical": ("(no model)", ",.0f"),
    }
    shown = {key: column for key, column in columns.items() if key in found.budgets}
    say(f"Expected intervals for the {found.name}:\n")
    table(
        [title for title, _ in shown.values()],
        (
            [format(line[key], spec) for key, (_, spec) in shown.items()]
            for line in found.budgets.to_dict("records")
        ),
    )
    say("\nESS is the number of labels drawn at random, with no model, that would be as precise.")
    say("Savings are against uniform sampling with the same model, and then with no model.")
    if len(found.groups) > 1:
        split = (
            f"{g.labels:,.0f} of {g.rows:,} rows in {g.group}" for g in found.groups.itertuples()
        )
        say(f"The file's budget would go to {'; '.join(split)}.")


def simulate(
    file: File,
    trials: Annotated[int, typer.Option(help="Trials for each method and budget.")] = 200,
    out: Annotated[Path, typer.Option(help="The folder for tables and plots.")] = Path(
        "simulation"
    ),
    methods: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME ...",
            help="opal, pointwise, active, uniform, classical. Add -nolambda to leave λ at 1.",
        ),
    ] = None,
    budgets: Budgets = None,
    failure_rate: Annotated[
        float, typer.Option(min=0, max=0.9, help="The share of assays that fail at random.")
    ] = 0.0,
    workers: Annotated[
        int | None, typer.Option(help="Processes. The default is all cores.")
    ] = None,
    dask: Dask = None,
    store: StoreOption = None,
) -> None:
    """Replay a campaign many times on a labelled pool, and compare methods."""
    from rich.console import Console
    from rich.progress import Progress

    from opal_lib.config.loading import design_and_folder
    from opal_lib.simulation.api import list_trials, on_cores, run_simulation
    from opal_lib.simulation.study import Study

    study = Study.load(*design_and_folder(file), cluster=cluster_at(dask))
    for note in study.notes():
        warn(note)
    chosen = list_trials(
        study, trials, _words(methods), _whole_numbers(budgets), failure_rate=failure_rate
    )
    out.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        mapper = stack.enter_context(cluster_at(dask)()) if dask else on_cores(workers)
        progress = stack.enter_context(Progress(console=Console(stderr=True)))
        bar = progress.add_task("Trials", total=len(chosen))
        found = run_simulation(study, chosen, mapper, lambda done: progress.advance(bar, done))
    rows = study.prepared.first_rows.arrived
    truth_of = (
        f"the {rows:,} rows that stand in for the pool" if study.stand_in else "the whole pool"
    )
    _write_simulation(found, out, study.design.alpha, truth_of)


def _write_simulation(found: "Simulation", out: Path, alpha: float, truth_of: str) -> None:
    from opal_lib.report.figures import png, simulation_figure
    from opal_lib.tables.writing import escape_formula

    found.trials.to_csv(out / "trials.csv", index=False)
    safe = found.summary.assign(target=found.summary["target"].map(escape_formula))
    safe.to_csv(out / "summary.csv", index=False)
    for number, (name, lines) in enumerate(found.summary.groupby("target", sort=False), start=1):
        picture = out / f"summary{f'-{number}' if number > 1 else ''}.png"
        picture.write_bytes(png(simulation_figure(lines, alpha)))
        say(f"\nOn {truth_of}, the {name} is {found.truth[str(name)]:.5g}.\n")
        table(
            ["method", "budget", "ESS by width", "by error", "coverage", "width", "bias"],
            (
                [
                    line.method,
                    f"{line.budget:,}",
                    f"{line.ess_by_width:,.0f} ± {line.ess_by_width_se:,.0f}",
                    f"{line.ess:,.0f} ± {line.ess_se:,.0f}",
                    f"{line.coverage:.3f} ± {line.coverage_se:.3f}",
                    f"{line.width:.3g} ± {line.width_se:.1g}",
                    f"{line.bias:+.2g} ± {line.bias_se:.2g}",
                ]
                for line in lines.itertuples()
            ),
        )
    say(
        f"\n{100 * (1 - alpha):g}% intervals for the pool's value, ± one Monte Carlo standard "
        "error. A ratio's width and bias are on the log scale. ESS is the number of random labels "
        "that would give an interval as narrow (by width), or an estimate as close (by error)."
    )
    say(f"Wrote trials.csv, summary.csv and summary.png in {out}/")
