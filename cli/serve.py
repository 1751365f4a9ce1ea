"""The `serve` command."""

import signal
import threading
import webbrowser
from contextlib import suppress
from pathlib import Path

import click

from keras_selfish.cli.options import run_option


@click.command()
@run_option
@click.option("--port", type=click.IntRange(0, 65535), help="0 takes a free one.  [default: 8765, if it is free]")
@click.option("--no-browser", is_flag=True, help="Only print the address.")
def serve(folder: Path, port: int | None, no_browser: bool) -> None:
    """Judge, train again and export in a live page, for a run or a scan.

    It listens on 127.0.0.1 only. From another machine, reach it with ssh -L PORT:127.0.0.1:PORT.
    """
    from keras_selfish.serve.server import listening

    with listening(folder, port) as (address, server), suppress(KeyboardInterrupt):
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a training ends with its server
        click.echo(f"Serving {folder} at {address}")
        click.echo("Each verdict is saved at once. Stop the server with Ctrl-C.")
        if not no_browser:
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
        server.run()
