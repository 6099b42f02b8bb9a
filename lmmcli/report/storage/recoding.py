"""The coefficients that mean something else in a second results file, since a factor is coded otherwise there."""

from collections.abc import Collection

from lmmcli.report.storage.stored import Row, StoredResult

# The columns of each table that name a coefficient, fixed or random.
_NAMING_COLUMNS = {
    "coefficients": ("term",),
    "confint": ("term", "term2"),
    "variance": ("term", "term2"),
    "random_effects": ("term",),
    "matrices": ("row", "column"),
}


def recoded_factors(old: StoredResult, new: StoredResult, has_other_coding: bool) -> list[str]:
    """Return the factors of both results that have another reference level, or all of them under another coding."""
    before, after = _references(old), _references(new)
    return [factor for factor in before if factor in after and (has_other_coding or before[factor] != after[factor])]


def _references(result: StoredResult) -> dict[str, str]:
    return {row["name"]: row["reference"] for row in result.tables.get("variables", []) if row.get("reference")}


def without_redefined(table: str, rows: list[Row], factors: Collection[str]) -> list[Row]:
    """Return the rows whose meaning does not depend on how these factors are coded.

    The others are a factor's own coefficients, and those that hold at its reference level: the intercept, and each
    one that it interacts with.
    """
    columns = _NAMING_COLUMNS.get(table, ())
    if not factors or not columns:
        return rows
    names = {(row.get("group"), row[column]) for row in rows for column in columns if row.get(column)}
    own = {(group, name) for group, name in names if any(f":{factor}[" in f":{name}" for factor in factors)}
    redefined = {(group, name) for group, name in names if any(_is_part(name, one) for of, one in own if of == group)}
    return [row for row in rows if not any((row.get("group"), row.get(column)) in redefined for column in columns)]


def _is_part(name: str, interaction: str) -> bool:
    return name == "(Intercept)" or set(name.split(":")) <= set(interaction.split(":"))
