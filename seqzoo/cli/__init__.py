"""The ``seqzoo`` command."""

import logging
import os
import sys
import traceback
import warnings
from collections.abc import Sequence

from seqzoo.cli.flags import parser
from seqzoo.cli.messages import for_command


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a subcommand, and give its exit status."""
    options = parser().parse_args(arguments)

    def complain(kind: str, message: object) -> None:
        one_line = " ".join(str(message).split())
        print(f"{kind}: {for_command(one_line, options)}", file=sys.stderr)

    os.environ.setdefault("MPLBACKEND", "agg")
    logging.getLogger("pymc").setLevel(logging.WARNING)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: complain("warning", message)
        try:
            options.run(options)
        except OSError as error:
            message = f"{error.filename}: {error.strerror}." if error.filename else error
            complain("error", message)
        except RuntimeError as error:
            if error.__cause__ is not None:  # Every start or replicate failed, so show where.
                traceback.print_exception(error.__cause__)
            complain("error", error)
        except (ValueError, ImportError) as error:
            complain("error", error)
        except MemoryError:
            complain("error", "There was not enough memory. Use a smaller model, or fewer draws.")
        except KeyboardInterrupt:
            print("Interrupted. The same command resumes a bootstrap.", file=sys.stderr)
            return 130
        else:
            return 0
    return 1
