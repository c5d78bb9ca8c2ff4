"""`monitor`."""

import time
from contextlib import ExitStack, suppress
from itertools import count as endless
from typing import Any

import click

from rtencoder.cli.options import POSITIVE, client_options, end_on_sigterm, examples
from rtencoder.wire import defaults


@click.command(
    epilog=examples("monitor", "monitor --interval 10 >> server.log"),
    context_settings={"default_map": {"timeout": 5.0}},
)
@click.option("--control", default=defaults.CONTROL, metavar="ENDPOINT", help="The server's control socket.")
@click.option("--interval", type=POSITIVE, default=0.5, help="Seconds between updates.")
@click.option("--count", type=click.IntRange(1), help="Stop after this many updates.")
@client_options
def monitor(interval: float, count: int | None, **client: Any) -> None:
    """Watch a running server.

    On a terminal it draws the section; elsewhere it prints a line for each update.
    """
    from rich.console import Console
    from rich.live import Live

    from rtencoder.cli.monitor_view import View
    from rtencoder.client.client import Client

    end_on_sigterm()
    console = Console()
    with suppress(KeyboardInterrupt), Client(**client) as link, ExitStack() as stack:
        view = View(link.info())
        live = (
            stack.enter_context(Live(console=console, screen=True, auto_refresh=False)) if console.is_terminal else None
        )
        for update in range(count) if count else endless():
            time.sleep(interval if update else 0)
            view.update(link.stats(), link._request("recent"))
            if live:
                live.update(view.screen(*console.size), refresh=True)
            else:
                click.echo(view.line())
