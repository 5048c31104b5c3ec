"""One gmsh session, from its initialisation to its end.

This file is also the program of a child process, so it imports nothing from the package.
"""

import inspect
import pickle
import sys
from pathlib import Path
from typing import Any


def perform(source: str, target: str | None) -> dict[str, Any]:
    """Mesh a .geo file or read a .msh file, and write `target` if there is one."""
    import gmsh

    takes_signals = "interruptible" in inspect.signature(gmsh.initialize).parameters
    gmsh.initialize([], False, **({"interruptible": False} if takes_signals else {}))
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.merge(source)
        if source.endswith(".geo"):
            gmsh.model.mesh.generate(2)
        if target:
            gmsh.write(target)
        return _contents(gmsh.model)
    except Exception as error:  # gmsh raises only this class.
        return {"error": str(error)}
    finally:
        gmsh.finalize()


def _contents(model: Any) -> dict[str, Any]:
    tags, coordinates, _ = model.mesh.getNodes()
    kinds = [kind for dim in (2, 3) for kind in model.mesh.getElementTypes(dim)]
    cells = {
        model.mesh.getElementProperties(kind)[0]: model.mesh.getElementsByType(kind)[1]
        for kind in kinds
    }
    return {"tags": tags, "coordinates": coordinates, "cells": cells}


if __name__ == "__main__":
    sys.path[:], source, target, reply = pickle.load(sys.stdin.buffer)
    Path(reply).write_bytes(pickle.dumps(perform(source, target)))
