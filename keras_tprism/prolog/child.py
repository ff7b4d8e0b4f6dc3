"""The child process: runs one request in SWI-Prolog. It is run as a script, without Keras."""

import os
import sys
import threading
from pathlib import Path

NO_PROLOG = 69


def _die_with_parent() -> None:
    os.read(0, 1)  # Returns when the parent's end of the pipe closes.
    os._exit(1)


def main() -> None:
    threading.Thread(target=_die_with_parent, daemon=True).start()
    try:
        from pyswip import Prolog
    except Exception as error:  # pyswip raises several types when it finds no library.
        print(f"{type(error).__name__}: {error}", file=sys.stderr, flush=True)
        os._exit(NO_PROLOG)
    Prolog.consult(Path(__file__).with_name("main.pl"))
    list(Prolog.query("serve", maxresult=1))
    os._exit(0)  # Freeing large tables would only cost time.


if __name__ == "__main__":
    main()
