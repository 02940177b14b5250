"""Print each dependency and each extra of users pinned to its floor, and what the tests need."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
requirements = [*project["dependencies"], *extras["plot"], *extras["dask"], *extras["trials"]]
floors = [line.split(";")[0].replace(">=", "==") for line in requirements]
print(*floors, *extras["test"])
