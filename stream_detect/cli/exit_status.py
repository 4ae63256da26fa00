"""Show errors and warnings without a traceback, and choose the exit status."""

import warnings
from typing import Any

import click

from stream_detect.model.errors import InputError, InputWarning, ServiceError


class CommandGroup(click.Group):
    """Runs a subcommand, and exits with 2 if its input is wrong, or with 1 if a service fails."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = lambda message, *_, **__: click.echo(f"warning: {message}", err=True)
            try:
                return super().invoke(ctx)
            except (InputError, ServiceError) as error:
                click.echo(f"error: {error}", err=True)
                ctx.exit(2 if isinstance(error, InputError) else 1)
