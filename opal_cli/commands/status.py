"""The command that shows where campaigns stand, and whether they are being served."""

import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

import typer

from opal_cli.arguments import Json, StoreOption, existing_campaign
from opal_cli.output import say, shortened, table
from opal_lib.core.errors import OpalError

if TYPE_CHECKING:
    from opal_lib.campaign.stored import StoredCampaign


def status(
    files: Annotated[
        list[str],
        typer.Argument(metavar="FILE...", help="Campaign files, stores, or s3://bucket/*."),
    ],
    store: StoreOption = None,
    as_json: Json = False,
) -> None:
    """Show the interval so far, what is outstanding, and what was held, or a table of many."""
    from opal_cli.commands.status_text import say_status
    from opal_lib.store.locations import is_pattern

    if len(files) > 1 or is_pattern(files[0]):
        if store:
            raise OpalError("--store names one campaign's store. Leave it out for many.")
        _status_of_many(files, as_json)
        return
    campaign = existing_campaign(files[0], store)
    if as_json:
        print(json.dumps(_facts(campaign), indent=2))
        return
    say_status(campaign.store, campaign.state)
    if not campaign.state.complete:
        _say_whether_served(_serving(campaign))


def _facts(campaign: "StoredCampaign") -> dict[str, Any]:
    from opal_lib.campaign.status import status as facts

    return facts(campaign.store, campaign.state) | _serving(campaign)


def _serving(campaign: "StoredCampaign") -> dict[str, Any]:
    from opal_lib.campaign import heartbeat

    if (last := heartbeat.read(campaign.store)) is None:
        return {"served": False, "intake": None}
    shown = last.model_dump(mode="json", include={"time", "deployment", "outcome", "problem"})
    return {"served": last.is_fresh, "intake": shown}


def _say_whether_served(facts: dict[str, Any]) -> None:
    if (intake := facts["intake"]) is None:
        say("Not served: no deployed intake watches it, so it advances when you use `opal run`.")
        return
    time = f"{intake['time'][:16].replace('T', ' ')} UTC"
    if not facts["served"]:
        say(f"Not served: intake last reported at {time}. `opal doctor` looks for the cause.")
        return
    say(f"Served by {intake['deployment']}. Intake reported at {time}: {intake['outcome']}.")
    if intake["problem"]:
        say(f"Stalled: {intake['problem']}")


def _status_of_many(sources: list[str], as_json: bool) -> None:
    found = [facts for source in sources for facts in _each_campaign(source)]
    if as_json:
        print(json.dumps(found, indent=2))
    else:
        _say_table(found)
    if any("error" in facts for facts in found):
        raise typer.Exit(1)


def _each_campaign(source: str) -> Iterator[dict[str, Any]]:
    from opal_lib.store.locations import expand_locations, is_pattern

    try:
        sources = expand_locations(source) if is_pattern(source) else [source]
    except OpalError as error:
        sources = []
        yield {"store": source, "error": str(error)}
    for one in sources:
        try:
            yield _facts(existing_campaign(one, None))
        except Exception as error:  # one broken campaign must not hide the others
            yield {"store": one, "error": str(error)}


def _say_table(found: list[dict[str, Any]]) -> None:
    if not found:
        say("No campaign has started there.")
        return
    header = ("campaign", "state", "round", "received", "awaited", "held", "estimate", "served")
    sound = [facts for facts in found if "error" not in facts]
    names = [facts["name"] for facts in sound]
    if sound:
        table(header, [_row(facts, names.count(facts["name"]) > 1) for facts in sound])
    for facts in found:
        for suspect in facts.get("suspect", []):
            say(_one_line(f"{shortened(facts['store'])}: Suspect results. {suspect['reason']}"))
        if problem := facts.get("error") or (facts["served"] and facts["intake"]["problem"]):
            say(_one_line(f"{shortened(facts['store'])}: {problem}"))


def _row(facts: dict[str, Any], name_is_shared: bool) -> list[str]:
    complete, estimate = facts["state"] == "complete", facts["estimate"]
    served = "no" if not facts["served"] else "stalled" if facts["intake"]["problem"] else "yes"
    return [
        _one_line(shortened(facts["store"]) if name_is_shared else facts["name"]),
        "complete" if complete else f"waits for {facts['waiting_for']}",
        str(facts["round"]),
        f"{facts['labels_received']:,} of {facts['budget']:,}",
        f"{facts['outstanding']:,}",
        f"{len(facts['held']):,}",
        "-" if estimate is None else f"{estimate:.4g}",
        "-" if complete else served,
    ]


def _one_line(text: str) -> str:
    return " ".join(text.split())
