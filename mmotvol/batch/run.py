"""Calibrate many chains: underlyings, dates or scenarios."""

import copy
import hashlib
import inspect
import numbers
import os
import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn.base import clone
from tqdm import tqdm

from mmotvol._base.files import check_target, expanded, replacing
from mmotvol.batch.dispatch import run_jobs
from mmotvol.batch.jobs import Job, Product, Source, describe
from mmotvol.calibration.settings import Settings
from mmotvol.estimator import MartingaleSinkhornCalibrator, restore
from mmotvol.readers import read_quotes
from mmotvol.storage import model_file

Quotes = str | os.PathLike[str] | pd.DataFrame


@dataclass(frozen=True, eq=False)
class Outcome:
    """What became of one chain.

    ``error`` says why there is no model, and is None if there is one. ``path`` is the model's file, and
    ``resumed`` tells that an earlier run wrote it. ``warnings`` are those of reading and fitting.
    """

    error: str | None = None
    warnings: tuple[str, ...] = ()
    path: Path | None = None
    resumed: bool = False
    _model: MartingaleSinkhornCalibrator | None = field(default=None, repr=False)
    _fingerprint: str | None = field(default=None, repr=False)

    @cached_property
    def model(self) -> MartingaleSinkhornCalibrator | None:
        """The fitted estimator, or None after an error. A saved one is loaded on first use."""
        if self.path is None:
            return self._model
        saved = model_file.read(self.path)
        if not isinstance(saved.batch, dict) or saved.batch.get("fingerprint") != self._fingerprint:
            raise ValueError(f"{self.path} has been replaced since this run. Read it with mmotvol.load.")
        return restore(saved)


def calibrate_many(
    chains: Iterable[Quotes] | Mapping[Any, Quotes],
    estimator: MartingaleSinkhornCalibrator | None = None,
    *,
    folder: str | os.PathLike[str] | None = None,
    read_options: Mapping[str, Any] | None = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> dict[Any, Outcome]:
    """Fit a copy of ``estimator`` to each chain, on joblib's active backend.

    A chain that fails, or that kills its worker, gets an error in its ``Outcome`` and spoils no other.

    Parameters
    ----------
    chains : list or mapping of paths and DataFrames
        Files are read by this process, so the workers need no shared disk.
    estimator : MartingaleSinkhornCalibrator, optional
        Holds the parameters, and is not changed. If it is fitted and has ``warm_start``, every chain
        starts from its fit.
    folder : path, optional
        Where each model is saved as it comes. A model that is already there, from the same quotes,
        parameters and release, is not fitted again.
    read_options : mapping, optional
        Keywords of ``read_quotes``, for every file.
    n_jobs : int, optional
        Worker processes, as in joblib; -1 is one per core. A Dask cluster uses all its workers.
    verbose : bool, default=False
        Show a progress bar.

    Returns
    -------
    dict
        An ``Outcome`` for each chain, in the order given: under the mapping's key, or under a listed
        file's path as text, or under a listed DataFrame's position.
    """
    sources = _named(chains)
    options = dict(read_options or {})
    template = MartingaleSinkhornCalibrator() if estimator is None else estimator
    _check(template, options, n_jobs)
    names = list(sources)
    paths = {} if folder is None else _paths(sources, Path(folder), isinstance(chains, Mapping))

    def make_job(number: int) -> Job:
        fresh = copy.copy(template) if template.warm_start else clone(template)
        return Job(sources[names[number]], fresh, options, packed=folder is not None)

    outcomes: dict[Hashable, Outcome] = {}
    remarks: dict[Hashable, tuple[str, ...]] = {}
    with tqdm(total=len(names), desc="calibrating", unit=" chains", disable=not verbose) as bar:
        for number, name in enumerate(names):
            if name in paths and paths[name].is_file():
                try:
                    if finished := _resumed(paths[name], make_job(number).fingerprint):
                        outcomes[name] = finished
                        bar.update()
                except (ValueError, OSError) as error:
                    remarks[name] = (f"UserWarning: The saved model was not used: {error}",)
        waiting = [number for number, name in enumerate(names) if name not in outcomes]
        for number, product in run_jobs(make_job, waiting, n_jobs):
            name = names[number]
            outcomes[name] = _received(product, paths.get(name), remarks.get(name, ()))
            bar.update()
    return {name: outcomes[name] for name in names}


def _named(chains: Any) -> dict[Hashable, Source]:
    if isinstance(chains, str | bytes | os.PathLike | pd.DataFrame) or not isinstance(chains, Iterable):
        raise TypeError(
            f"chains must be a list or a mapping of files and DataFrames, not a {type(chains).__name__}."
        )
    sources: dict[Hashable, Source] = {}
    for key, chain in chains.items() if isinstance(chains, Mapping) else enumerate(chains):
        is_file = isinstance(chain, str | os.PathLike)
        if not is_file and not isinstance(chain, pd.DataFrame):
            raise TypeError(f"chains[{key!r}] must be a path or a DataFrame, not a {type(chain).__name__}.")
        name = os.fspath(chain) if is_file and not isinstance(chains, Mapping) else key
        if name in sources:
            raise ValueError(f"{name} is listed twice. Name each file once.")
        sources[name] = Path(chain) if is_file else chain
    return sources


def _check(template: Any, options: dict[str, Any], n_jobs: Any) -> None:
    """A mistake in the call is raised once, rather than reported for every chain."""
    if not isinstance(template, MartingaleSinkhornCalibrator):
        raise TypeError(f"estimator must be a MartingaleSinkhornCalibrator, not {template!r}.")
    Settings(**{each.name: getattr(template, each.name) for each in fields(Settings)})
    known = list(inspect.signature(read_quotes).parameters)[1:]
    if unknown := [name for name in options if name not in known]:
        raise ValueError(f"read_options has {unknown}, but read_quotes takes only {', '.join(known)}.")
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a number of workers, or -1 for one per core, not {n_jobs!r}.")


def _paths(sources: dict[Hashable, Source], folder: Path, keyed: bool) -> dict[Hashable, Path]:
    """A readable stem, and a digest of the key or the full path, which keeps equal stems apart."""
    folder = expanded(folder).absolute()
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file, but the models need a folder.")
    files = {name: os.path.realpath(expanded(x)) for name, x in sources.items() if isinstance(x, Path)}
    inputs = set(files.values())
    owners = dict[Path, Hashable]()
    for name in sources:
        listed = name in files and not keyed
        label, identity = (Path(str(name)).stem, files[name]) if listed else (str(name), repr(name))
        stem = re.sub(r"[^A-Za-z0-9_-]+", "_", label)[:60].strip("_-") or "chain"
        digest = hashlib.sha256(identity.encode(errors="backslashreplace")).hexdigest()[:10]
        path = folder / f"{stem}-{digest}.mmot"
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


def _resumed(path: Path, fingerprint: str | None) -> Outcome | None:
    """The whole file is read, so that a damaged one is not taken for finished."""
    notes = model_file.read(path).batch
    if fingerprint is None or not isinstance(notes, dict) or notes.get("fingerprint") != fingerprint:
        return None
    return Outcome(None, tuple(notes.get("warnings", ())), path, resumed=True, _fingerprint=fingerprint)


def _received(product: Product | Exception, path: Path | None, remarks: tuple[str, ...]) -> Outcome:
    if isinstance(product, Exception):
        cause = " ".join(describe(product).split())
        return Outcome(f"No worker returned this chain, even when it ran alone. {cause}", remarks)
    warnings = remarks + product.warnings
    if not isinstance(product.model, bytes):
        return Outcome(product.error, warnings, _model=product.model)
    assert path is not None
    try:
        with replacing(path) as file:
            file.write(product.model)
    except OSError as error:
        return Outcome(f"The model could not be saved. {describe(error)}", warnings)
    return Outcome(None, warnings, path, _fingerprint=product.fingerprint)
