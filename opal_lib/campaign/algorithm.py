"""The order of a campaign's steps. The Prefect flow, `Campaign` and simulations all run this.

It is the sequential method of Ma and Candès, and the line numbers are those of their Algorithm 3.
Every step reads the ledger's state, so a run may begin at any point of a campaign.
"""

from opal_lib.campaign import schedule
from opal_lib.campaign.intake import inbox
from opal_lib.campaign.steps import Steps


def run_algorithm(steps: Steps) -> None:
    """Run until the campaign is complete, or `steps` will not wait for labels any longer."""
    state = steps.campaign.state
    _receive(steps)
    while True:
        _analyse(steps)  # lines 33 to 36, after every round

        while schedule.can_draw(state):  # line 17: budget is left, and the lab is free
            next_round = steps.prepare_round()  # lines 18, 24, 25: rows, labels, budget left
            if next_round.is_burn_in:
                steps.burn_in(next_round)  # lines 5 to 10
                continue
            models = steps.fine_tune(next_round)  # lines 29 and 30, for each label
            tunings = steps.update_lambda(next_round, models)  # section 3.2
            policy = steps.optimize_policy(next_round, models, tunings)  # line 31
            # Lines 19 to 21. If another writer was first, this records nothing, and the loop
            # begins again from the new state.
            steps.draw(next_round, models, tunings, policy)

        if schedule.closing_reason(state):
            steps.close_round()
        elif not (
            steps.check_is_due() or steps.analysis_is_due() or schedule.stopping_reason(state)
        ):
            steps.publish()
            steps.log()
            if state.complete or not steps.wait_for_labels():  # line 23
                return
            _receive(steps)


def update_interval(steps: Steps) -> None:
    """Bring the interval up to date with the labels in hand, and draw nothing."""
    steps.campaign.log.refresh()
    inbox.apply_new_settings(steps.campaign.log)
    _analyse(steps)
    while schedule.closing_reason(steps.campaign.state) == "answered":
        steps.close_round(by_deadline=False)
        _analyse(steps)


def _receive(steps: Steps) -> None:
    steps.read_inbox()
    if steps.campaign.state.takes_rows:
        steps.add_new_rows()


def _analyse(steps: Steps) -> None:
    if steps.check_is_due():
        steps.check_deliveries()
    while steps.analysis_is_due():
        steps.analyse()
    if schedule.stopping_reason(steps.campaign.state):
        steps.stop_early()
