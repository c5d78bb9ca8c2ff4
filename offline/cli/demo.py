"""`demo`."""

import click


@click.command()
def demo() -> None:
    """See the whole chain at work, on a modulated laser."""
    from offline.demo import run

    run(click.echo)
