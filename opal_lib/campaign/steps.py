"""What each step of the algorithm does. `opal_lib.campaign.algorithm` gives their order."""

from opal_lib.campaign import decisions, schedule
from opal_lib.campaign.intake import inbox
from opal_lib.campaign.intake.delivery_checks import DeliveryChecks
from opal_lib.campaign.requests import publishing
from opal_lib.campaign.rounds import analysis, drawing
from opal_lib.campaign.rounds.drawing import NextRound
from opal_lib.campaign.start import pool_growth
from opal_lib.campaign.stored import StoredCampaign
from opal_lib.core.parallel import Cluster, no_cluster
from opal_lib.events.types import Analysed, Checked, RoundClosed, RoundDrawn, RowsAdded, Stopped
from opal_lib.inference.tuning import Tuning
from opal_lib.method.fine_tune import FittedModel
from opal_lib.method.optimize_policy import SolvedPolicy


class Steps:
    """The steps as plain calls. The flow makes each a Prefect task, and a simulation plays the lab.

    Each is safe to run twice. One that records an event returns it, or None if it had no need to.
    """

    def __init__(self, campaign: StoredCampaign, cluster: Cluster | None = None) -> None:
        self.campaign = campaign
        self._cluster = cluster or no_cluster
        self._checks = DeliveryChecks(campaign.store)

    def read_inbox(self) -> inbox.InboxPass:
        return inbox.read_inbox(self.campaign.log)

    def check_is_due(self) -> bool:
        return self.campaign.state.deliveries.check_due

    def check_deliveries(self) -> Checked | None:
        return self._checks.record(self.campaign.log)

    def add_new_rows(self) -> RowsAdded | None:
        return pool_growth.add_rows(self.campaign, cluster=self._cluster)

    def prepare_round(self) -> NextRound:
        return NextRound.of(self.campaign.store, self.campaign.state, self.campaign.pool)

    def burn_in(self, next_round: NextRound) -> RoundDrawn | None:
        """A first round with no model, which is uniform within each group."""
        with self._cluster() as mapper:
            models = next_round.fine_tune(mapper)
        tunings = next_round.update_lambda(model.held_out for model in models)
        policy = next_round.optimize_policy(models, tunings)
        return drawing.draw(self.campaign.log, next_round, models, tunings, policy)

    def fine_tune(self, next_round: NextRound) -> list[FittedModel]:
        with self._cluster() as mapper:
            return next_round.fine_tune(mapper)

    def update_lambda(self, next_round: NextRound, models: list[FittedModel]) -> list[Tuning]:
        return next_round.update_lambda(model.held_out for model in models)

    def optimize_policy(
        self, next_round: NextRound, models: list[FittedModel], tunings: list[Tuning]
    ) -> SolvedPolicy:
        return next_round.optimize_policy(models, tunings)

    def draw(
        self,
        next_round: NextRound,
        models: list[FittedModel],
        tunings: list[Tuning],
        policy: SolvedPolicy,
    ) -> RoundDrawn | None:
        return drawing.draw(self.campaign.log, next_round, models, tunings, policy)

    def publish(self) -> list[str]:
        """Write the open rounds' requests for the lab. Gives the addresses of the new ones."""
        return publishing.publish(self.campaign)

    def log(self) -> None:
        """Tell Prefect and MLflow what has happened. The library has neither."""

    def wait_for_labels(self) -> bool:
        """True once there may be more to do. The library returns to its caller instead."""
        return False

    def close_round(self, by_deadline: bool = True) -> RoundClosed | None:
        if by_deadline and schedule.closing_reason(self.campaign.state) == "deadline":
            inbox.read_inbox(self.campaign.log)  # the deadline may have passed since the last look
        return decisions.close_due_round(self.campaign.log, by_deadline)

    def analysis_is_due(self) -> bool:
        return self.campaign.state.analysis_due

    def analyse(self) -> Analysed | None:
        with self._cluster() as mapper:
            return analysis.record_analysis(self.campaign, mapper)

    def stop_early(self) -> Stopped | None:
        return decisions.apply_stopping_rule(self.campaign.log)
