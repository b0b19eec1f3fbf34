"""The replies of an IVOA Simple Cone Search, version 1.03."""

import io
import warnings

from astropy.io.votable import from_table
from astropy.io.votable.tree import Info, VOTableFile

from qsostream.results.catalog import Catalog
from qsostream.results.catalog_files import as_astropy
from qsostream.science.compiled import Array

MAX_ROWS = 5000
_UCDS = {"id": "ID_MAIN", "ra": "POS_EQ_RA_MAIN", "dec": "POS_EQ_DEC_MAIN"}


def _xml(document: VOTableFile) -> bytes:
    content = io.BytesIO()
    document.to_xml(content)
    return content.getvalue()


def found(table: Catalog, rows: Array) -> bytes:
    columns = {name: values[rows[:MAX_ROWS]] for name, values in table.items()}
    columns["epochs"] = columns["epochs"].astype(int)  # a VOTable has no unsigned integers
    # XML cannot carry control characters at all.
    columns["id"][:] = ["".join(c if c.isprintable() else "\ufffd" for c in name) for name in columns["id"]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the standard asks for UCDs of the first generation
        document = from_table(as_astropy(columns))
        for field in document.get_first_table().fields:
            field.ucd = _UCDS.get(field.name)
        document.resources[0].infos.append(
            Info(name="QUERY_STATUS", value="OVERFLOW" if len(rows) > MAX_ROWS else "OK")
        )
        return _xml(document)


def failure(message: str) -> bytes:
    document = VOTableFile()
    document.infos.append(Info(ID="Error", name="Error", value=message))
    return _xml(document)
