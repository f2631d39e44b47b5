from typing import Any

import click

from server.settings import Settings
from tenantrpc.cli.common.options import setting_options


@click.command()
@setting_options()
def serve(**settings: Any) -> None:
    """Run the server.

    Every flag is also a variable: --mongo-url is TENANTRPC_MONGO_URL. A .env file is read too.
    """
    from tenantrpc.serve import serving
    from tenantrpc.serve.stopping import exiting_promptly

    with exiting_promptly():
        serving.serve(Settings(**settings))
