"""Read daily totals from a CSV file as spreadsheets save it, or refuse it and name the row."""

import csv
import io
import re
import unicodedata
from pathlib import Path

import pandas as pd

NEEDED = ("day", "variant", "visitors", "conversions")
COUNTS = ("visitors", "conversions", "refunds")
NUMBERS = (*COUNTS, "revenue")
TOTAL = re.compile(r"(sub|grand )?totals?:?|sum")


def plain(text):
    """Return text without regard to its case, its spaces or how its accents were typed."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".")


def decoded(data):
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return data.decode("utf-16")
    if b"\0" in data or data.startswith(b"PK"):
        raise ValueError("it is not a text file; save it as CSV")
    try:
        return data.decode("utf-8-sig").removesuffix("\x1a")
    except UnicodeDecodeError:
        return data.decode("cp1252")


def table_of(text):
    """Return the delimiter, and the rows under the header, by their numbers in a spreadsheet."""
    nearest = set()
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text, ""), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [[x.strip() for x in row] for row in reader]
        except csv.Error as error:
            raise ValueError(f"row {reader.line_num}: {error}") from None
        for start, header in enumerate([*map(plain, row)] for row in rows):
            nearest = max(nearest, set(header) & set(NEEDED), key=len)
            if set(header) >= set(NEEDED):
                return delimiter, named(header, rows, start)
    raise ValueError(f"it has no column {min(set(NEEDED) - nearest)!r}")


def named(header, rows, start):
    wanted = {x: header.index(x) for x in (*NEEDED, *NUMBERS) if x in header}
    for name in (x for x in wanted if header.count(x) > 1):
        raise ValueError(f"row {start + 1}: two columns are named {name!r}")
    for name, stem in {"revenue": "revenue", "refunds": "refund"}.items():
        for near in (x for x in header if stem in x and name not in header):
            raise ValueError(
                f"row {start + 1}: if the column {near!r} is {name!r}, name it so; or else drop it"
            )
    found, width = {}, max(k for k, x in enumerate(header) if x) + 1
    for number, row in enumerate(rows[start + 1 :], start + 2):
        if any(row[width:]):
            raise ValueError(f"row {number} has more cells than the header. Is a comma unquoted?")
        cells = {name: row[k] if k < len(row) else "" for name, k in wanted.items()}
        if any(cells.values()) and [*map(plain, cells.values())] != [*cells]:
            found[number] = cells
    return found


def value_of(text, mark):
    """Return a number whose decimal mark is given, or None if the text cannot be read so."""
    text = "".join(x for x in text if unicodedata.category(x) != "Sc").strip()
    groups = rf"[1-9]\d{{0,2}}(?:[{'.' if mark == ',' else ','}'\u2019\s]\d{{3}})+"
    found = re.fullmatch(rf"({groups}|\d+)(?:[{mark}](\d+))?([eE][+-]?\d\d?)?", text)
    return found and float(f"{re.sub(r'[^0-9]', '', found[1])}.{found[2] or 0}{found[3] or ''}")


def readings(name, text):
    """Return what a cell may mean, under each decimal mark that suits it."""
    each = {mark: value_of(text, mark) for mark in ".,"}
    return {k: x for k, x in each.items() if x is not None and (name not in COUNTS or x % 1 == 0)}


def with_numbers(rows, delimiter):
    """A cell such as 1.000 is read as the rest of the file has it, or else refused."""
    cells = [(row, x) for row in rows for x in NUMBERS if x in rows[row]]
    meanings = {(row, x): readings(x, rows[row][x]) for row, x in cells}
    marks = {mark for x in meanings.values() if len(x) == 1 for mark in x}
    marks = marks or {"."} if delimiter == "," else marks
    for (row, name), each in meanings.items():
        where = f"row {row}: {name} is {rows[row][name]!r}"
        if not each:
            kind = "a whole number" if name in COUNTS else "an amount"
            raise ValueError(f"{where}, and must be {kind} of 0 or more")
        if len(set(each.values())) > 1 and len(marks) != 1:
            raise ValueError(
                f"{where}, which may be {each['.']:g} or {each[',']:g}; write it plainly"
            )
        rows[row][name] = each[min(each.keys() & marks or each.keys())]
    return rows


def is_sum(row, others):
    return all(abs(row[x] - sum(y[x] for y in others)) < 0.5 for x in NUMBERS if x in row)


def checked(rows):
    """Leave out totals that add up. A blank day is the one above, as merged cells are saved."""
    found, days, variants, day = {}, {}, {}, None
    for number, row in rows.items():
        if TOTAL.fullmatch(plain(row["variant"]) or plain(row["day"]).rpartition(" ")[2]):
            parts = [*found.values()], [x for x in found.values() if x["day"] == day]
            if not any(is_sum(row, part) for part in parts):
                raise ValueError(f"row {number} looks like a total, but is not that of those above")
            continue
        if TOTAL.fullmatch(plain(row["day"])):
            raise ValueError(f"row {number} is a total over days; leave such rows out")
        day = days.setdefault(plain(row["day"]), row["day"]) if row["day"] else day
        if day is None or not row["variant"]:
            raise ValueError(f"row {number} has no {'day' if day is None else 'variant'}")
        variant = variants.setdefault(plain(row["variant"]), row["variant"])
        for name in (x for x in COUNTS if row.get(x, 0) > row["visitors"]):
            raise ValueError(f"row {number} has more {name} than visitors")
        if "revenue" in row and bool(row["revenue"]) != bool(row["conversions"]):
            raise ValueError(f"row {number} has revenue with no conversions, or the reverse")
        if earlier := found.get((day, variant)):
            raise ValueError(f"rows {earlier['row']} and {number} are both for {variant} on {day}")
        found[day, variant] = row | {"day": day, "variant": variant, "row": number}
    if not found:
        raise ValueError("it has no rows under its header")
    return [*found.values()]


def read_totals(source):
    """Return a frame whose index is the rows' numbers. `source` is a path or a binary file."""
    data = source.read() if hasattr(source, "read") else Path(source).read_bytes()
    delimiter, rows = table_of(decoded(data))
    totals = pd.DataFrame(checked(with_numbers(rows, delimiter))).set_index("row")
    return totals.astype({x: int for x in COUNTS if x in totals})


def in_words_of(first, later):
    """Return a later export with the first one's spellings, if it is of the same test."""
    if set(later) != set(first):
        raise ValueError(f"its columns are {[*later]}, and the first export's are {[*first]}")
    for name in "day", "variant":
        known = {plain(x): x for x in first[name]}
        later = later.assign(**{name: [known.get(plain(x), x) for x in later[name]]})
    for row, variant in later.variant[~later.variant.isin(first.variant)].items():
        raise ValueError(f"row {row}: the first export has no variant {variant!r}")
    if not later.day.isin(first.day).any():
        raise ValueError(
            "it shares no day with the first export; are its days written another way?"
        )
    return later
