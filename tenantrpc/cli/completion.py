import click
from click.shell_completion import get_completion_class


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def completion(ctx: click.Context, shell: str) -> None:
    """Print a shell's completion script.

    \b
    bash, in ~/.bashrc:      eval "$(tenantrpc completion bash)"
    zsh, in ~/.zshrc:        eval "$(tenantrpc completion zsh)"
    fish, in config.fish:    tenantrpc completion fish | source
    """
    script = get_completion_class(shell)
    assert script is not None
    click.echo(script(ctx.find_root().command, {}, "tenantrpc", "_TENANTRPC_COMPLETE").source())
