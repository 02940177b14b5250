"""Run an unchanged script or module, with scikit-learn's searches sped up."""

import argparse
import builtins
import os
import runpy
import sys
import zipfile
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, ModuleType, TracebackType

from .search._install import install
from .utils._config import DEFAULTS
from .utils._report import Report

_USAGE = (
    "python -m bilevel_search [--explain] [--progress] [--checkpoint DIR] "
    "(script.py | -m module) [arguments]"
)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("bilevel_search", _USAGE, __doc__, allow_abbrev=False)
    parser.add_argument("--explain", action="store_true", help="say how each search was served")
    parser.add_argument("--progress", action="store_true", help="show the time left")
    parser.add_argument("--checkpoint", metavar="DIR", help="store finished fits there, and resume")
    parser.add_argument("-m", dest="is_module", action="store_true", help="run a module")
    return parser


def _count_own(arguments: list[str]) -> int:
    """Count the arguments that are ours.

    All that follows the script or module is its own, even if it looks like our option.
    """
    count = 0
    while count < len(arguments) and arguments[count].startswith("-"):
        count += 1 + (arguments[count] == "--checkpoint")
    return count


def _run_as_main(code: CodeType, **attributes: object) -> None:
    """Run the code as the main module.

    Unlike runpy's, this module stays `__main__` for later threads and exit handlers.
    """
    main = ModuleType("__main__")
    vars(main).update(attributes, __builtins__=builtins)
    # multiprocessing has made a second name for this launcher, under which workers pickle.
    sys.modules["__main__"] = sys.modules["__mp_main__"] = main
    exec(code, vars(main))


def _run_spec(spec: ModuleSpec) -> None:
    code = spec.loader.get_code(spec.name)  # type: ignore[union-attr]
    names = {"__file__": spec.origin, "__cached__": spec.cached, "__package__": spec.parent}
    _run_as_main(code, __loader__=spec.loader, __spec__=spec, **names)


def _run_script(path: str) -> None:
    full = os.path.abspath(path)
    if os.path.isdir(path) or zipfile.is_zipfile(path):
        sys.path[: 0 if sys.flags.safe_path else 1] = [full]
        spec = PathFinder.find_spec("__main__", [full])
        if spec is None:
            sys.exit(f"{sys.executable}: can't find '__main__' module in {full!r}")
        _run_spec(spec)
        return
    if not sys.flags.safe_path:
        sys.path[0] = os.path.dirname(os.path.realpath(path))
    code = compile(Path(full).read_bytes(), full, "exec", dont_inherit=True)
    _run_as_main(
        code, __file__=full, __loader__=SourceFileLoader("__main__", full), __cached__=None
    )


def _run_module(name: str) -> None:
    spec = find_spec(name)
    if spec is not None and spec.submodule_search_locations is not None:
        name += ".__main__"
        spec = find_spec(name)
    if spec is None:
        sys.exit(f"{sys.executable}: No module named {name}")
    sys.argv[0] = str(spec.origin)
    _run_spec(spec)


def _hide_own_frames() -> None:
    """Drop our own frames from a traceback.

    Python then prints the traceback, and picks the exit code, as it would for the script.
    """
    usual = sys.excepthook
    ours = (__file__, runpy.__file__, "<frozen runpy>")

    def hook(kind: type[BaseException], error: BaseException, frames: TracebackType | None) -> None:
        while frames is not None and frames.tb_frame.f_code.co_filename in ours:
            frames = frames.tb_next
        usual(kind, error.with_traceback(frames), frames)

    sys.excepthook = hook


def main() -> None:
    parser = _parser()
    count = _count_own(sys.argv[1:])
    options = parser.parse_args(sys.argv[1 : count + 1])
    theirs = sys.argv[count + 1 :]
    if not theirs:
        parser.error("name a script, or a module after -m")
    if not (options.is_module or os.path.exists(theirs[0])):
        parser.error(f"can't open file {theirs[0]!r}: no such file")
    folder = options.checkpoint and os.path.abspath(options.checkpoint)  # the script may move
    DEFAULTS.update(progress=options.progress, checkpoint=folder or False)
    Report.prints = options.explain
    sys.argv[:] = theirs
    install()
    try:
        if options.is_module:
            _run_module(theirs[0])
        else:
            _run_script(theirs[0])
    except BaseException:
        _hide_own_frames()
        raise


if __name__ == "__main__":
    main()
