"""Results as Markdown tables, aligned so that they also read well on a terminal."""

from collections.abc import Mapping, Sequence


def markdown(rows: Sequence[Mapping[str, object]]) -> str:
    """One line per row, one column per key. Floats get three digits; a missing cell is blank."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    small = {column: _all_small([row.get(column) for row in rows]) for column in columns}
    lines = [columns, *([_text(row.get(key), small[key]) for key in columns] for row in rows)]
    widths = [max(len(line[index]) for line in lines) for index in range(len(columns))]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def _all_small(values: list[object]) -> bool:
    return all(abs(value) < 0.1 for value in values if isinstance(value, float))


def _text(value: object, scientific: bool) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        if abs(value) >= 1000:
            return f"{value:,.0f}"
        return f"{value:.2e}" if scientific else f"{value:#.3g}".rstrip(".")
    return str(value)
