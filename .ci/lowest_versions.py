"""Print each dependency pinned to its floor, and what the tests need."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
floors = [line.split(";")[0].replace(">=", "==") for line in project["dependencies"]]
print(*floors, *project["optional-dependencies"]["test"])
