"""The child process: runs one request in SWI-Prolog. It is run as a script, without Keras."""

import os
import sys
import threading
from pathlib import Path

NO_PROLOG = 69


def _watch_parent() -> None:
    """Ends this process when the parent's end of the pipe on standard input closes.

    The pipe is first moved off standard input. A library may inspect that as it loads, and on
    Windows it would then wait behind the pending read.
    """
    pipe = os.dup(0)
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)

    def wait() -> None:
        os.read(pipe, 1)
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


def main() -> None:
    _watch_parent()
    try:
        from pyswip import Prolog
    except Exception as error:  # pyswip raises several types when it finds no library.
        print(f"{type(error).__name__}: {error}", file=sys.stderr, flush=True)
        os._exit(NO_PROLOG)
    # `Prolog.consult` would take an apostrophe in the path for a quote, and brackets for a pattern.
    codes = [ord(x) for x in Path(__file__).with_name("main.pl").as_posix()]
    list(Prolog.query(f"atom_codes(File, {codes}), load_files(File, [])", maxresult=1))
    list(Prolog.query("serve", maxresult=1))
    os._exit(0)  # Freeing large tables would only cost time.


if __name__ == "__main__":
    main()
