"""The sheets of an xlsx workbook, as the text that saving each as CSV would give."""

import csv
import io
import warnings
from collections.abc import Iterator
from typing import Any

from qsostream.formats.sources import MAX_COLUMNS, Source, UnreadableFile

_EXACT_DIGITS = 15  # all that a spreadsheet keeps of a number


def _cell(value: Any) -> Any:
    if isinstance(value, (int, float)) and abs(value) >= 10**_EXACT_DIGITS:
        return f"{value:E}"  # which is refused as an id
    return value.isoformat() if hasattr(value, "isoformat") else value


def sheets(source: Source) -> Iterator[Source]:
    import openpyxl

    texts = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles
            book = openpyxl.load_workbook(source.stream, read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()
                text = io.StringIO()
                rows = [list(map(_cell, row[: MAX_COLUMNS + 1])) for row in sheet.iter_rows(values_only=True)]
                width = max(map(len, rows), default=0)
                csv.writer(text).writerows(row + [None] * (width - len(row)) for row in rows)
                if text.getvalue().strip(",\r\n"):
                    texts[sheet.title] = text.getvalue().encode()
    except Exception as error:  # openpyxl raises many unrelated types for a bad file
        raise UnreadableFile(f"{source.name} is not a whole xlsx workbook ({error})") from error
    if not texts:
        raise UnreadableFile(f"{source.name} is an empty workbook")
    for title, content in texts.items():
        yield Source(f"{source.name} ({title})" if len(texts) > 1 else source.name, io.BytesIO(content), content[:4000])
