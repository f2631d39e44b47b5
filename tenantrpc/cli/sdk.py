import click


@click.group()
def sdk() -> None:
    """Generate a client from the OpenRPC document."""
