"""The campaign flow: the sequential method of Ma and Candès, with a task for each step.

The flow holds no state. Any run, anywhere, carries on from the store.
"""

from functools import partial
from pathlib import Path

from prefect import flow, runtime
from prefect.client.schemas import StateType

from opal_lib.campaign.algorithm import run_algorithm
from opal_lib.campaign.status import summary
from opal_lib.campaign.steps import Steps
from opal_lib.campaign.stored import StoredCampaign
from opal_lib.core.parallel import Cluster
from opal_lib.store.locations import open_store
from opal_tasks import cluster, runs, steps, waiting
from opal_tasks.steps import as_task


class CampaignTasks(Steps):
    """The steps in the order in which `run_algorithm` takes them, for as long as budget is left.

    Line numbers are those of the paper's Algorithm 3.
    """

    def __init__(self, campaign: StoredCampaign, dask: Cluster | None, wait: bool) -> None:
        super().__init__(campaign, dask)
        self._wait = wait

    # Lines 18, 24 and 25: the rows that remain, the labels so far, and the budget that is left.
    prepare_round = as_task(Steps.prepare_round, "prepare round", steps.describe_preparation)

    # Lines 5 to 10: with no initial predictor, the first round is drawn without a model.
    burn_in = as_task(Steps.burn_in, "burn in", steps.describe_draw)

    # Lines 29 and 30: f ← finetune(f, labels), and new uncertainty scores.
    fine_tune = as_task(
        Steps.fine_tune, "fine-tune, round {next_round.number}", steps.describe_model
    )

    # Section 3.2: power tuning.
    update_lambda = as_task(
        Steps.update_lambda, "update λ, round {next_round.number}", steps.describe_tuning
    )

    # Line 31: solve the convex program for each group's policy π.
    optimize_policy = as_task(
        Steps.optimize_policy, "optimise policy, round {next_round.number}", steps.describe_policy
    )

    # Lines 19 to 21: draw ξ with probability π. The round's one ledger event is written here.
    draw = as_task(Steps.draw, "draw, round {next_round.number}", steps.describe_draw)

    # Line 23: collect the labels. That takes a lab days or weeks.
    publish = as_task(Steps.publish, "publish request", steps.describe_requests)

    def log(self) -> None:
        steps.announce(self.campaign.log)
        steps.record(self.campaign.log, self.campaign.loaded_pool)

    def wait_for_labels(self) -> bool:
        if self._wait:
            waiting.wait_for_labels(self.campaign.log)
        return self._wait

    read_inbox = as_task(Steps.read_inbox, "read inbox", steps.describe_inbox)
    check_deliveries = as_task(Steps.check_deliveries, "check deliveries", steps.describe_checks)
    add_new_rows = as_task(Steps.add_new_rows, "add new rows", steps.describe_new_rows)
    close_round = as_task(Steps.close_round, "close round", steps.describe_closing)

    # Lines 33 to 36: the estimate, its variance and the interval.
    analyse = as_task(Steps.analyse, "analyse", steps.describe_analysis)
    stop_early = as_task(Steps.stop_early, "stop early", steps.describe_stop)


@flow(name="opal-campaign")
def campaign_flow(
    store: str,
    wait: bool = True,
    dask: str | None = None,
    code_folder: str | None = None,
    trust: list[str] | None = None,
) -> str:
    """Run the campaign in a store to its end.

    Args:
        store: The folder or `s3://bucket/prefix` that holds the campaign.
        wait: Whether to wait for the lab. Otherwise the run ends once it can do no more.
        dask: The address of a Dask scheduler, to spread scoring and encoding over.
        code_folder: Where to look for the user's own modules, beyond those that are installed.
        trust: The import paths that the campaign may run, beyond `OPAL_TRUSTED_IMPORTS`.

    Returns:
        The result so far, in a sentence.
    """
    folder = Path(code_folder) if code_folder else None
    campaign = StoredCampaign(open_store(store), folder, trust or ())
    with runs.registered(campaign.log) as others:
        if runtime.deployment.id and any(run.state_type is StateType.RUNNING for run in others):
            return "Another run of this campaign is at work."
        waiting.apply_answers(campaign.log)
        workers = partial(cluster.dask_mapper, dask) if dask else None
        run_algorithm(CampaignTasks(campaign, workers, wait))
    return summary(campaign.state)
