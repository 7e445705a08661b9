"""Rewrite the tables of findings.md from the catalogue: python docs/update_findings.py"""

from pathlib import Path

from oprisk_lib.findings import catalogue

PAGE = Path(__file__).with_name("findings.md")
FIRST = "<!-- From here to the next comment, update_findings.py writes this page. -->\n"
LAST = "<!-- End of the catalogue. -->\n"
TOPICS = {
    "reading": "How a file was read",
    "data": "The history",
    "units": "Units of measure",
    "fits": "Distributions",
    "sources": "External losses, scenarios and scores",
    "capital": "Capital",
    "validation": "Validation",
    "sensitivity": "Sensitivity",
    "regulatory": "Regulatory formulas",
    "choices": "The study's choices",
}


def updated(page: str) -> str:
    rows: dict[str, list[str]] = {topic: [] for topic in TOPICS}
    for name, entry in sorted(catalogue().items()):
        levels = "ambiguity" if entry.stops_reading else ", ".join(entry.levels)
        cells = f"`{name}`", levels, entry.when, "; ".join(entry.articles)
        rows[entry.topic].append(f"| {' | '.join(cells)} |\n")
    head = "| id | level | raised when | article |\n" + "| --- " * 4 + "|\n"
    tables = [f"\n## {title}\n\n{head}{''.join(rows[topic])}" for topic, title in TOPICS.items()]
    return page.split(FIRST)[0] + FIRST + "".join(tables) + "\n" + LAST + page.split(LAST)[1]


if __name__ == "__main__":
    PAGE.write_text(updated(PAGE.read_text("utf-8")), "utf-8")
