"""A user's plugin modules: finding them, and packing them for workers that share no folder with us."""

import hashlib
import sys
import zipfile
from collections.abc import Sequence
from pathlib import Path


def user_modules(folders: Sequence[Path]) -> dict[str, Path]:
    """The modules imported from these folders so far, by their path within them.

    Only those: a folder may also hold scripts, and Dask imports whatever it is sent.
    """
    found = {}
    for name, module in list(sys.modules.items()):
        if file := vars(module).get("__file__") if module is not None else None:
            stem = name.replace(".", "/")
            for relative in (f"{stem}.py", f"{stem}/__init__.py"):
                if file.endswith(relative) and any(
                    Path(file) == folder.resolve() / relative for folder in folders
                ):
                    found[relative] = Path(file)
    return {relative: path for relative, path in sorted(found.items()) if not relative.startswith("longseq/")}


def zip_user_modules(folders: Sequence[Path], destination: Path) -> Path | None:
    modules = {relative: path.read_bytes() for relative, path in user_modules(folders).items()}
    if not modules:
        return None
    # A name of its own for each content, since workers outlive a run and cache what they have opened.
    archive = destination / f"longseq_plugins_{hashlib.sha256(repr(modules).encode()).hexdigest()[:16]}.zip"
    with zipfile.ZipFile(archive, "w") as packed:
        for folder in sorted({parent for relative in modules for parent in Path(relative).parents[:-1]}):
            packed.mkdir(folder.as_posix())
        for relative, content in modules.items():
            packed.writestr(relative, content)
    return archive
