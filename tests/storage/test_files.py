"""Writing on mounts that promise little, and reading what was altered."""

import errno
import io
import os
import subprocess
import sys
import zipfile

import numpy as np
import pytest

import jaxlbs
from jaxlbs.storage import files


@pytest.mark.parametrize(("call", "code"), [("chmod", errno.EPERM), ("fsync", errno.EINVAL)])
def test_a_file_is_replaced_where_a_call_is_not_on_offer(tmp_path, monkeypatch, call, code):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    (path := tmp_path / "table").write_text("old")
    monkeypatch.setattr(os, call, refuse)
    files.write(path, "new", [])
    assert [one.read_text() for one in tmp_path.iterdir()] == ["new"]


def test_the_draft_of_a_killed_save_is_removed_after_a_day(tmp_path):
    code = "with files.replacing(sys.argv[1], []): os._exit(9)"
    code = f"import os, sys\nfrom jaxlbs.storage import files\n{code}"
    assert subprocess.run([sys.executable, "-c", code, tmp_path / "fit"]).returncode == 9
    (tmp_path / ".jaxlbs-notes").touch()
    for path in tmp_path.iterdir():
        os.utime(path, (0, 0))
    assert len(list(tmp_path.iterdir())) == 2
    with files.replacing(tmp_path / "fit", []):
        files.write(tmp_path / "table", "", [])
    assert sorted(path.name for path in tmp_path.iterdir()) == [".jaxlbs-notes", "fit", "table"]


def doubled(content):
    array = np.load(io.BytesIO(content))
    np.save(changed := io.BytesIO(), 2 * array if array.dtype.kind == "f" else array)
    return changed.getvalue()


@pytest.mark.parametrize(
    ("ending", "change"),
    [
        (".npy", doubled),
        (".npy", lambda content: content.replace(b"(3,), }" + b" " * 12, b"(3000000000000,), }")),
        (".json", lambda content: content.replace(b'"model": 0.0', b'"model": 1.0')),
        ("nothing", None),
    ],
)
def test_a_file_that_was_zipped_again_opens_only_if_it_is_unaltered(
    plain, tmp_path, ending, change
):
    plain.save(tmp_path / "fit")
    with (
        zipfile.ZipFile(tmp_path / "fit") as old,
        zipfile.ZipFile(tmp_path / "again", "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name.endswith(ending) else old.read(name))
    if change is None:
        assert jaxlbs.load(tmp_path / "again").table().equals(plain.table())
    else:
        with pytest.raises(jaxlbs.DataError, match="again.*was altered"):
            jaxlbs.load(tmp_path / "again")
