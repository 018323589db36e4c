"""The `torchstls` command."""

from collections.abc import Sequence

import numpy as np

from torchstls.cli import console

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status: 1 if anything failed, and 2 for bad options."""
    from torchstls.cli.options import parse

    # glibc keeps freed memory for reuse up to twice the largest block freed so far. Without one, it hands an
    # image's work arrays back to the system at each step, and page faults cost as much as the arithmetic.
    np.empty(30 << 20, np.uint8)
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
