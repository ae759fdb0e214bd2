"""The command `gcg-gpu`. Exit codes: 0 optimal, 1 ended otherwise, 2 bad input or a failed write."""

import os
import sys
import warnings
from collections.abc import Sequence

from .._backend import DeviceError
from .._backend.threads import within_cpu_quota
from .arguments import parser
from .terminal import ReadingTimedOut, Terminal


def main(argv: Sequence[str] | None = None) -> int:
    terminal = Terminal()
    try:
        with terminal.catching_signals(), within_cpu_quota(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *rest, **named: terminal.note(str(message))
            arguments = parser().parse_args(argv)
            return arguments.run(arguments, terminal)
    except KeyboardInterrupt:
        terminal.fail("interrupted, with no point to report")
        return 1
    except ReadingTimedOut:
        terminal.fail("--max-time ran out while reading, with no point to report")
        return 1
    except MemoryError:
        terminal.fail("out of memory; a large X saved as .npy is mapped, and needs little")
    except (ValueError, TypeError, ImportError, DeviceError) as error:
        terminal.fail(str(error))
    except OSError as error:
        terminal.fail(f"cannot write the output: {error.strerror or error}")
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again at exit
    return 2
