"""The floatfs command."""

import signal
import sys

from . import _native


def main() -> int:
    # Python's choices would keep Ctrl-C waiting, and be inherited by the command of `floatfs run`.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
    return _native.command_line(["floatfs", *sys.argv[1:]])


if __name__ == "__main__":
    sys.exit(main())
