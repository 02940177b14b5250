"""Put the tables that the benchmarks have published into the docs.

A table follows the line `<!-- table: NAME -->`. One whose benchmark has not been run is left as
it is.
"""

import re
from pathlib import Path

from .common import parser

PAGES = sorted(Path("docs").glob("*.md"))
PLACE = re.compile(r"<!-- table: ([\w-]+) -->\n(\n(\|.*\n)+)?")


def with_tables(page: str, results: Path) -> str:
    def replacement(place: re.Match[str]) -> str:
        source = results / f"{place[1]}.md"
        if not source.exists():
            return place[0]
        return f"<!-- table: {place[1]} -->\n\n{source.read_text(encoding='utf-8')}"

    return PLACE.sub(replacement, page)


def main() -> None:
    arguments = parser(__doc__).parse_args()
    for path in PAGES:
        page = with_tables(path.read_text(encoding="utf-8"), arguments.output)
        path.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
