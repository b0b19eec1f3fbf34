import json
from typing import TYPE_CHECKING

import click

from qsostream.cli import options
from qsostream.cli.terminal import event_counts, message_sum, print_facts

if TYPE_CHECKING:
    from qsostream.pipeline.endpoints import Endpoints


@click.command("status")
@options.endpoint_options()
@click.option(
    "--over", type=options.POSITIVE, default=1.0, metavar="SECONDS", help="How long to measure the rates for."
)
@options.as_json
def command(endpoints: "Endpoints", over: float, as_json: bool) -> None:
    """Show lag, rates, counts and the model in use.

    \b
    Example:
      qsostream status --broker kafka://localhost:9092 --redis redis://localhost:6379
    """
    from qsostream.formats.tally import SENTINELS
    from qsostream.pipeline.status import status

    with endpoints.open_deployment() as deployment:
        now = status(deployment, endpoints.broker_of(deployment), over)
        model = deployment.model()
    if as_json:
        print(json.dumps(now))
        return
    facts = {
        "Model": f"{model.id}, trained on {model.description}",
        "Objects": f"{now['objects']:,}" + (f" ({now['expired']:,} more have expired)" if now["expired"] else ""),
        "Candidates": now["candidates"],
        "Messages": message_sum(now),
        "Left out": f"{now['unusable_measurements']:,} {SENTINELS}",
        "Events": event_counts(now),
        "Rates": f"{now['messages_per_second']:,.0f} messages and {now['events_per_second']:,.0f} events a second",
        "Lag": "unknown without --broker",
    }
    if now["lag"] is not None:
        by_partition = "  ".join(f"{number}: {lag:,}" for number, lag in enumerate(now["lag"]))
        facts["Lag"] = f"{sum(now['lag']):,}, by partition  {by_partition}"
        facts["Dead letters"] = f"{now['dead_letters_kept']:,} in the topic, ingest's included"
    for name, text in (("Behind", "\n".join(now["behind"])), ("Upgrade", model.upgrade_advice)):
        if text:
            facts[name] = text
    print_facts(facts)
