"""Writing generated tables into the docs."""

from pathlib import Path

HERE = Path(__file__).resolve().parent
DOCS = HERE.parent / "docs"


def table(header: list[str], rows: list[list[str]], left: int = 1) -> str:
    rule = [":--" if column < left else "--:" for column in range(len(header))]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


def fill(page: str, sections: dict[str, str]) -> None:
    """Replace what stands between `<!-- NAME -->` and `<!-- end -->`."""
    text = (DOCS / page).read_text(encoding="utf-8")
    for name, content in sections.items():
        before, rest = text.split(opening := f"<!-- {name} -->\n")
        text = f"{before}{opening}{content}\n{rest[rest.index('<!-- end -->') :]}"
    (DOCS / page).write_text(text, encoding="utf-8")
