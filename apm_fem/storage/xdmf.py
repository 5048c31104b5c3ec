"""The index through which ParaView opens a run's .npy files."""

import os
from pathlib import Path

from apm_fem.storage.files import array_header, write_whole
from apm_fem.storage.layout import Layout

_HEAD = """<?xml version="1.0" encoding="utf-8"?>
<Xdmf Version="2.0"><Domain>
<Grid Name="fields" GridType="Collection" CollectionType="Temporal">
"""
_FOOT = "</Grid>\n</Domain></Xdmf>\n"


class XdmfIndex:
    def __init__(self, layout: Layout, points: int, triangles: int, fields: list[str]) -> None:
        self._layout, self._fields = layout, fields
        self._points, self._triangles = points, triangles

    def rewrite(self, times: list[float]) -> None:
        grids = "".join(self._grid(frame, t) for frame, t in enumerate(times))
        write_whole(self._layout.xdmf, _HEAD + grids + _FOOT)

    def append(self, frame: int, t: float) -> None:
        """Overwrite the closing tags in one write, and put them back if that falls short."""
        addition = (self._grid(frame, t) + _FOOT).encode()
        with open(self._layout.xdmf, "r+b", buffering=0) as file:
            end = file.seek(-len(_FOOT), os.SEEK_END)
            if file.write(addition) < len(addition):
                file.seek(end)
                file.write(_FOOT.encode())
                file.truncate()
                raise OSError(f"No space is left for {self._layout.xdmf}")

    def _grid(self, frame: int, t: float) -> str:
        layout, points = self._layout, self._points
        corners = self._data(layout.mesh("triangles"), (self._triangles, 3), "<i4")
        coordinates = self._data(layout.mesh("points"), (points, 2))
        attributes = "".join(
            f' <Attribute Name="{name}" Center="Node">'
            f"{self._data(layout.frame(frame), (len(self._fields), points), row=row)}</Attribute>\n"
            for row, name in enumerate(self._fields)
        )
        return (
            f'<Grid Name="frame{frame}" GridType="Uniform"><Time Value="{t!r}"/>\n'
            f' <Topology TopologyType="Triangle" NumberOfElements="{self._triangles}">{corners}'
            f'</Topology>\n <Geometry GeometryType="XY">{coordinates}</Geometry>\n{attributes}</Grid>\n'
        )

    def _data(
        self, path: Path, shape: tuple[int, int], dtype: str = "<f8", row: int | None = None
    ) -> str:
        start = len(array_header(shape, dtype)) + 8 * shape[1] * (row or 0)
        dimensions = f"{shape[0]} {shape[1]}" if row is None else shape[1]
        return (
            f'<DataItem Format="Binary" Endian="Little" Seek="{start}" Dimensions="{dimensions}" '
            f'NumberType="{"Float" if dtype == "<f8" else "Int"}" Precision="{dtype[-1]}">'
            f"{path.relative_to(self._layout.root).as_posix()}</DataItem>"
        )
