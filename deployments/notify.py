"""An example automation: post to a webhook whenever a campaign needs a person.

    OPAL_WEBHOOK_URL=... python deployments/notify.py

The body is {"text": ...}, which is what a Slack incoming webhook takes.
"""

import asyncio
import os
import sys

from prefect.automations import Automation
from prefect.blocks.notifications import CustomWebhookNotificationBlock
from prefect.events.actions import SendNotification
from prefect.events.schemas.automations import EventTrigger

NAME = "opal-notify"
EVENTS = {
    "opal.request.published",
    "opal.round.overdue",
    "opal.rows.held",
    "opal.campaign.complete",
}


async def create_automation(url: str) -> None:
    webhook = CustomWebhookNotificationBlock.model_validate(
        {
            "name": NAME,
            "url": "{{url}}",
            "secrets": {"url": url},
            "json_data": {"text": "{{subject}}: {{body}}"},
        }
    )
    notification = SendNotification(
        block_document_id=await webhook.asave(NAME, overwrite=True),
        subject="{{ event.resource.name }}",
        body="{{ event.payload.summary }}",
    )
    trigger = EventTrigger(expect=EVENTS, match={"prefect.resource.id": "opal.campaign.*"})
    automation = Automation(name=NAME, trigger=trigger, actions=[notification])
    try:
        automation.id = (await Automation.aread(name=NAME)).id
        await automation.aupdate()
    except ValueError:
        await automation.acreate()


if __name__ == "__main__":
    asyncio.run(
        create_automation(os.environ.get("OPAL_WEBHOOK_URL") or sys.exit("Set OPAL_WEBHOOK_URL."))
    )
