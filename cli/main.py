"""The `keras-selfish` command."""

import errno
import gc
import importlib
import logging
from typing import Any

import click

from keras_selfish import __version__, backend
from keras_selfish.cli import memory
from keras_selfish.errors import SelfishError

# In the order of the help page: command -> module.
_COMMANDS = {
    "demo": "steps",
    "relabel": "steps",
    "train": "steps",
    "evolve": "steps",
    "train-e2l": "steps",
    "predict": "predict",
    "scan": "scan",
    "export": "export",
    "report": "results",
    "review": "results",
    "serve": "serve",
    "evaluate": "results",
    "check": "check",
    "suggest-gold": "suggest_gold",
    "simulate": "simulate",
    "corrupt": "corrupt",
    "cutout": "cutout",
}
_RESUME = "Finished work is kept, and the same command goes on from there."


class _Messages(logging.Handler):
    """Prints the library's notes and warnings above any progress bar, each warning once."""

    def __init__(self) -> None:
        super().__init__()
        self._warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        message = record.getMessage()
        if record.levelno >= logging.WARNING:
            if message in self._warned:
                return
            self._warned.add(message)
            message = f"Warning: {message}"
        with tqdm.external_write_mode():
            click.echo(message, err=True)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module = importlib.import_module(f"keras_selfish.cli.{_COMMANDS[cmd_name]}")
        command: click.Command = getattr(module, cmd_name.replace("-", "_"))
        return command

    def main(self, args: Any = None, *others: Any, **options: Any) -> Any:
        if args is None:  # the process is our own
            memory.watch()
            gc.set_threshold(100_000, 50, 100)  # importing makes many objects, and each collection visits them all
        return super().main(args, *others, **options)

    def invoke(self, ctx: click.Context) -> Any:
        log, handler = logging.getLogger("keras_selfish"), _Messages()
        level, propagate = log.level, log.propagate
        log.addHandler(handler)
        log.setLevel(logging.INFO)
        log.propagate = False
        try:
            return super().invoke(ctx)
        except SelfishError as error:
            raise _failure(str(error), error.exit_code) from None
        except KeyboardInterrupt:
            raise _failure(f"Interrupted. {_RESUME}", 130) from None
        except BrokenPipeError:
            raise
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise _failure(f"The disk is full ({error.strerror}). Free some space. {_RESUME}", 1) from None
            if memory.ran_out(error):
                raise _failure(memory.advice(), 1) from None
            raise _failure(f"{error.filename}: {error.strerror}" if error.filename else str(error), 2) from None
        except Exception as error:
            if not (memory.ran_out(error) or backend.is_out_of_memory(error)):
                raise
            raise _failure(memory.advice(), 1) from None
        finally:
            log.removeHandler(handler)
            log.setLevel(level)
            log.propagate = propagate


def _failure(message: str, exit_code: int) -> click.exceptions.Exit:
    click.echo(f"Error: {message}", err=True)
    return click.exceptions.Exit(exit_code)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__)
def main() -> None:
    """Repair wrong labels with Selfish Evolution."""


if __name__ == "__main__":
    main()
