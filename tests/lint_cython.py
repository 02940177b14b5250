"""Run cython-lint on each extension with its includes filled in, since it cannot follow them."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ENGINES = Path(__file__).parents[1] / "bilevel_search/engines"


def expanded(path):
    def included(match):
        return (
            expanded(next(p for f in (path.parent, ENGINES) if (p := f / match[1]).exists())) + "\n"
        )

    return re.sub(r'^include "(.+)"\n', included, path.read_text("utf-8"), flags=re.MULTILINE)


with tempfile.TemporaryDirectory() as folder:
    for source in ENGINES.rglob("*.pyx"):
        if source.stem != "_loops":  # it only includes its neighbour
            continue
        Path(folder, source.parent.name + source.name).write_text(expanded(source), "utf-8")
    os.environ["PATH"] = os.path.dirname(sys.executable)  # it looks for pycodestyle there
    layout = "E301,E302,E303,E305,E402,W391"  # these follow from joining the files
    options = ["--max-line-length", "100", "--ignore", layout]
    sys.exit(subprocess.run(["cython-lint", *Path(folder).iterdir(), *options]).returncode)
