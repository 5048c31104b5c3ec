"""The folder that a study writes its table and pictures to."""

import csv
import io
from pathlib import Path
from typing import Any

from apm_fem.storage import provenance
from apm_fem.storage.claim import fresh_folder, require_new_file, require_writable
from apm_fem.storage.files import write_json, write_whole

FORMAT = 1


class StudyFolder:
    """Checks at once that nothing would be lost, and makes the folder when it is first used."""

    def __init__(self, stem: str, out: Path | None, overwrite: bool) -> None:
        self._stem, self._out = stem, out
        if out is None:
            require_writable(Path())
        else:
            for suffix in ("json", "csv", "png", "pdf"):
                require_new_file(out / f"{stem}.{suffix}", overwrite)

    @property
    def path(self) -> Path:
        self._out = self._out or fresh_folder(self._stem)
        self._out.mkdir(parents=True, exist_ok=True)
        return self._out

    def file(self, suffix: str) -> Path:
        return self.path / f"{self._stem}.{suffix}"

    def finish(
        self, result: dict[str, Any], rows: list[dict[str, Any]], case: dict[str, Any]
    ) -> dict[str, Any]:
        """Write the table and the result, and return the result with the folder's name."""
        write_whole(self.file("csv"), csv_text(rows))
        record = {"format": FORMAT, "case": case, "versions": provenance.versions()}
        write_json(self.file("json"), record | result)
        return result | {"out": str(self.path)}


def csv_text(rows: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    columns = dict.fromkeys(name for row in rows for name in row)
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()
