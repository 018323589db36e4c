"""The `torchstls` command."""

from collections.abc import Sequence

from torchstls.cli import console

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status: 1 if anything failed, and 2 for bad options."""
    from torchstls.cli.options import parse

    with console.plain_warnings():
        try:
            options = parse(arguments)
            return options.run(options)
        except SystemExit as stop:
            return int(stop.code or 0)
        except KeyboardInterrupt:
            console.complain("interrupted; the same command will finish the rest")
            return 130
        except Exception as error:
            if not console.is_expected(error):
                raise
            console.complain(console.explain(error))
            return 1
