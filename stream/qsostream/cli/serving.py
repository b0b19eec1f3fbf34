"""What the long-running verbs share: logs, metrics and a clean stop."""

import logging
import signal
import sys
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import click

from qsostream.cli import options
from qsostream.cli.logs import start_logging

if TYPE_CHECKING:
    from qsostream.pipeline.service import Service

log = logging.getLogger(__name__)


def service_options(verb: options.Verb) -> options.Verb:
    for option in (
        click.option(
            "--log-format", type=click.Choice(["text", "json"]), help="Default: text on a terminal, otherwise json."
        ),
        click.option("--metrics-host", default="127.0.0.1", help="The address for that port."),
        click.option("--metrics-port", type=click.IntRange(0, 65535), help="Serve /metrics and /health on this port."),
        options.until_idle,
    ):
        verb = option(verb)
    return verb


def serve(
    service: "Service[Any]",
    until_idle: float | None,
    metrics_port: int | None,
    metrics_host: str,
    log_format: str | None,
    advice: str = "",
) -> None:
    from qsostream.pipeline.monitoring import serve_monitoring

    start_logging(logging.INFO, as_json=log_format == "json" if log_format else not sys.stderr.isatty())
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: service.stopping.set())
    with ExitStack() as stack:
        fields = {}
        if metrics_port is not None:
            fields["metrics_port"] = stack.enter_context(serve_monitoring(service, metrics_host, metrics_port))
        log.info("started", extra={"fields": fields})
        if advice:
            log.warning("%s", advice)
        service.run(until_idle)
    log.info("stopped", extra={"fields": dict(service.counts)})
