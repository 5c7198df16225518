"""What holds for every command: its inputs are safe, Ctrl-C works, and its status is true."""

import _thread
import argparse
import io
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType

from hdiff_jax._core import files, progress
from hdiff_jax._core.exceptions import ConvergenceError, InputError

from .report import notice

# Besides these, --save-… is an output. Every other file on a command line is an input.
_OUTPUTS = ("out", "plot", "witness")
# Flags that may name the user's code, as FILE.py:NAME or MODULE:NAME.
_CODE = ("storage", "system")

# Exit statuses besides 0, and 1 for a refuted claim. A shell reports a signal as 128 + its number.
_BAD_INPUT = 2
_NO_RESULT = 3
_OTHER_FAILURE = 4
_INTERRUPTED = 130
_BROKEN_PIPE = 141
# Seconds between repetitions of a Ctrl-C that may have been dropped.
_REPEAT_AFTER = 0.1


def exit_status(command: Callable[[], int]) -> int:
    """Run a command. Status 1 means "refuted", so no error may end in Python's own status 1."""
    if sys.stdout is None or sys.stdout.closed:
        notice("error: standard output is closed; to discard the result, redirect it")
        return _OTHER_FAILURE
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _reliable_interrupt():
            try:
                return command()
            finally:
                sys.stdout.flush()
    except (InputError, ConvergenceError) as error:
        notice(f"error: {error}")
        return _BAD_INPUT if isinstance(error, InputError) else _NO_RESULT
    except KeyboardInterrupt:
        notice("interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        return _BROKEN_PIPE
    except Exception as error:
        if os.environ.get("HDIFF_TRACEBACK"):
            sys.excepthook(type(error), error, error.__traceback__)
        if isinstance(error, OSError):
            notice(f"error: {error.filename or 'reading or writing'}: {error.strerror or error}")
        else:
            notice(f"error: {error!r:.500}; set HDIFF_TRACEBACK=1 to see where it arose")
        return _OTHER_FAILURE
    finally:
        # Python flushes both again at exit, and would then replace the status.
        for stream in filter(None, (sys.stdout, sys.stderr)):
            try:
                stream.flush()
            except (OSError, ValueError):
                with suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
                    os.dup2(nowhere.fileno(), stream.fileno())


class _Interrupt(KeyboardInterrupt):
    """Python ends by the signal once a plain one has left an ``exec``, even if it was caught."""


@contextmanager
def _reliable_interrupt() -> Iterator[None]:
    """Repeat Ctrl-C until it arrives.

    Python drops an exception raised in a callback of the garbage collector, of which JAX has one.
    In an extension module that is being loaded, it would abort the process, so there it waits.
    """
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = 0
    running = True
    hook = sys.unraisablehook

    def repeat() -> None:
        time.sleep(_REPEAT_AFTER)
        if running:
            _thread.interrupt_main()

    def interrupt(_: int, frame: FrameType | None) -> None:
        nonlocal pressed
        pressed += 1
        # The repetition must not cut the cleaning up short; pressing again does.
        if pressed > 1 and isinstance(sys.exception(), KeyboardInterrupt):
            pressed = 0
            return
        _thread.start_new_thread(repeat, ())
        while frame and not frame.f_code.co_qualname.startswith("ExtensionFileLoader"):
            frame = frame.f_back
        if frame is None:
            raise _Interrupt

    signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = lambda lost: None if lost.exc_type is _Interrupt else hook(lost)
    try:
        yield
    except Exception:
        if pressed:
            raise KeyboardInterrupt from None
        raise
    finally:
        running = False
        sys.unraisablehook = hook
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def guarded_files(args: argparse.Namespace) -> Iterator[None]:
    """Expand ``~``, refuse bad outputs before any work, and let nothing overwrite an input."""
    paths = {}
    for name in (*args.paths, *_CODE):
        if isinstance(getattr(args, name, None), str):
            paths[name] = os.path.expanduser(getattr(args, name))
            setattr(args, name, paths[name])
    has_code = [name for name in _CODE if ":" in paths.pop(name, "")]
    outputs = {n: path for n, path in paths.items() if n in _OUTPUTS or n.startswith("save_")}
    inputs = [path for name, path in paths.items() if name not in outputs]
    if has_code:
        # The user's code may import any other source file.
        inputs += [getattr(args, name).rpartition(":")[0] for name in has_code]
        existing = filter(os.path.exists, map(os.path.realpath, outputs.values()))
        inputs += [path for path in existing if path.endswith(".py")]
    files.command_inputs[:] = inputs
    try:
        # Of a sweep's processes only the first writes, and it must tell the others of an error.
        if args.command != "sweep":
            for i, path in enumerate(outputs.values()):
                files.check_writable(path, *list(outputs.values())[:i])
            if "plot" in outputs:
                files.check_picture(outputs["plot"])
        yield
    finally:
        files.command_inputs.clear()


@contextmanager
def reporting(args: argparse.Namespace) -> Iterator[None]:
    """Show warnings as notices, and progress only where it is wanted."""
    progress.terminal_only = not args.progress
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: notice(f"warning: {message}")
            yield
    except SystemExit as stop:
        raise InputError(f"your code called sys.exit({stop.code!r}); remove that call") from None
    finally:
        progress.terminal_only = False
