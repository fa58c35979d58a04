"""A notebook, run from top to bottom and stored with its outputs."""

import copy
import os
import tempfile

from likeness import same_text


def make(path, write):
    """What was stale. Cells tagged `timed` differ on every run, and are not compared.

    A check only runs a long notebook, with the code of any cell's `brief` in that cell's place.
    """
    import nbclient
    import nbformat

    old = nbformat.read(path, as_version=4)
    new, environment = copy.deepcopy(old), os.environ | {"PIP_NO_INDEX": "1"}
    briefs = [] if write else [cell for cell in new.cells if "brief" in cell.metadata]
    for cell in briefs:
        cell.source = cell.metadata["brief"]
    environment.pop("MPLBACKEND", None)
    with tempfile.TemporaryDirectory() as folder:
        client = nbclient.NotebookClient(
            new, timeout=900, record_timing=False, coalesce_streams=True
        )
        client.execute(cwd=folder, env=environment)
    stale = []
    for number, (before, cell) in enumerate(zip(old.cells, new.cells, strict=True), 1):
        if (
            cell.cell_type == "code"
        ):  # Standard error holds progress bars, and this machine's paths.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
            if "nan" in _text(cell).split():
                raise ValueError(f"{path.name}, cell {number} prints nan.")
            varies = briefs or "timed" in cell.metadata.get("tags", [])
            if not varies and not same_text(_text(before), _text(cell)):
                stale.append(f"{path.name}, cell {number}, which now shows\n{_text(cell)}")
    if write:
        new.metadata = old.metadata
        nbformat.write(new, path)
    return stale


def _text(cell):
    return "".join(one.get("text") or one["data"]["text/plain"] for one in cell.outputs)
