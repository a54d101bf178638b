"""The folder of a batch's models: their names, and what a new one may replace."""

import hashlib
import itertools
import os
import re
from collections.abc import Hashable
from pathlib import Path

import pandas as pd

from mmotvol._base.files import check_target, expanded
from mmotvol.batch.jobs import Source
from mmotvol.market.errors import QuoteError
from mmotvol.market.quotes.tables import as_frame

_MAX_STEM_LENGTH = 60
"""Enough of a source's name to know its model file by, and well within a file system's 255 characters."""
_COMPRESSED = re.compile(r"\.(gz|bz2|xz|zip)$", re.IGNORECASE)
_DIGEST_LENGTH = 10
"""Hex digits. With 40 bits, sources with one stem hardly ever share a file, and the name stays readable."""


def model_paths(sources: dict[Hashable, Source], folder: Path, keyed: bool) -> dict[Hashable, Path]:
    """Each source's model file, in a folder that is made if need be. ``keyed`` sources came in a mapping."""
    folder = expanded(folder).absolute()
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file, but the models need a folder.")
    real_paths = {
        name: os.path.realpath(expanded(source))
        for name, source in sources.items()
        if isinstance(source, Path)
    }
    inputs = set(real_paths.values())
    owners: dict[Path, Hashable] = {}
    for name in sources:
        if name in real_paths and not keyed:
            stem = Path(_COMPRESSED.sub("", str(name))).stem
            path = folder / _file_name(label=stem, identity=real_paths[name])
        else:  # A table in a list is known by its content too, since another may take its position.
            content = "" if keyed else _as_text(sources[name])
            path = folder / _file_name(label=str(name), identity=repr(name) + content)
        if path in owners:
            raise ValueError(f"{owners[path]!r} and {name!r} name the same chain. Give each chain once.")
        if os.path.realpath(path) in inputs:
            raise ValueError(
                f"The model of {name!r} would overwrite the input {path}. Choose another folder."
            )
        owners[path] = name
    folder.mkdir(parents=True, exist_ok=True)
    check_target(folder / "model.mmot")
    return {name: path for path, name in owners.items()}


def _file_name(*, label: str, identity: str) -> str:
    """A readable stem from the label, and a digest of the identity, which keeps equal stems apart."""
    safe_label = re.sub(r"[^A-Za-z0-9_-]+", "_", label)
    stem = safe_label[:_MAX_STEM_LENGTH].strip("_-") or "chain"
    digest = hashlib.sha256(identity.encode(errors="backslashreplace")).hexdigest()
    return f"{stem}-{digest[:_DIGEST_LENGTH]}.mmot"


def _as_text(table: Source) -> str:
    try:
        return as_frame(table).to_csv()
    except QuoteError:  # Its job reports that.
        return ""


def rename_if_of_another_day(path: Path, saved: pd.Timestamp | None, new: pd.Timestamp | None) -> None:
    """Keep yesterday's model under a dated name, since today's download often has yesterday's file name."""
    if saved is None or (new is not None and saved.date() == new.date()):
        return
    endings = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    names = (path.with_stem(f"{path.stem}-{saved:%Y-%m-%d}{ending}") for ending in endings)
    path.rename(next(name for name in names if not name.exists()))
