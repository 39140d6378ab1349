"""Reads the tables of a benchmark's report."""


def rows(table: str) -> list[dict[str, str]]:
    header, _, *body = (
        [cell.strip() for cell in line.strip("|").split("|")] for line in table.splitlines()
    )
    return [dict(zip(header, row, strict=True)) for row in body]


def figure(cell: str) -> float:
    return float(cell.replace(",", ""))
