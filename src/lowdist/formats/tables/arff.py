"""Weka's ARFF: a table under a header that declares each column."""

import csv
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from lowdist.formats.common.text import TextFile
from lowdist.formats.options import Content, ReadOptions
from lowdist.formats.tables.sheet import Row, Sheet
from lowdist.formats.tables.sheet_table import sheet_content

_ATTRIBUTE = re.compile(r"""(?i)@attribute\s+('[^']*'|"[^"]*"|[^\s{]+)""")


class Arff(Sheet):
    """The attributes' names are its first row."""

    def rows(self) -> Iterator[Row]:
        text, names = TextFile(self.path, self.options.encoding), list[str]()
        lines = text.numbered(("%",))
        for number, line in lines:
            if line.lower().startswith("@data"):
                yield Row(number, names)
                break
            if found := _ATTRIBUTE.match(line):
                names.append(found[1].strip("'\""))
        for number, line in lines:
            if line.startswith("{"):
                raise text.fault(number, "sparse ARFF is not read. Export it as SVMlight or CSV")
            quote = '"' if '"' in line and "'" not in line else "'"
            try:
                (cells,) = csv.reader([line], quotechar=quote, escapechar="\\", skipinitialspace=True)
            except csv.Error as error:
                raise text.fault(number, str(error)) from None
            yield Row(number, [cell.strip() for cell in cells])


def read_arff(path: Path, options: ReadOptions) -> Content:
    return sheet_content(Arff(path, replace(options, header=True, decimal=".")))
