"""Calibrate many option chains: underlyings, dates or scenarios."""

import copy
import inspect
import numbers
import os
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn.base import clone

from mmotvol._base.capture import describe
from mmotvol._base.files import replacing
from mmotvol._base.progress import ProgressBar
from mmotvol.batch.dispatch import run_jobs
from mmotvol.batch.folder import model_paths, rename_if_of_another_day
from mmotvol.batch.jobs import Job, JobResult, Source
from mmotvol.estimator import MartingaleSinkhornCalibrator
from mmotvol.kinds import AnyCalibrator, read, restore
from mmotvol.market.quotes.tables import is_table
from mmotvol.readers import read_quotes
from mmotvol.stochastic.estimator import StochasticLocalVolCalibrator
from mmotvol.storage import model_file


@dataclass(frozen=True, eq=False)
class Outcome:
    """What became of one option chain.

    Attributes
    ----------
    error : str or None
        Why there is no model; None if there is one.
    warnings : tuple of str
        The warnings of reading and fitting.
    path : pathlib.Path or None
        The model's file, if it was saved in a folder.
    resumed : bool
        Whether an earlier run wrote that file.
    """

    error: str | None = None
    warnings: tuple[str, ...] = ()
    path: Path | None = None
    resumed: bool = False
    _model: AnyCalibrator | None = field(default=None, repr=False)
    _fingerprint: str | None = field(default=None, repr=False)

    @cached_property
    def model(self) -> Any:
        """The fitted estimator, or None after an error. A saved one is loaded on first use."""
        if self.path is None:
            return self._model
        saved = read(self.path)
        if not _has_fingerprint(saved.batch, self._fingerprint):
            raise ValueError(f"{self.path} has been replaced since this run. Read it with mmotvol.load.")
        return restore(saved)


def calibrate_many(
    chains: Iterable[Source] | Mapping[Any, Source],
    estimator: AnyCalibrator | None = None,
    *,
    folder: str | os.PathLike[str] | None = None,
    read_options: Mapping[str, Any] | None = None,
    n_jobs: int | None = None,
    force: bool = False,
    verbose: bool = False,
) -> dict[Any, Outcome]:
    """Fit a copy of ``estimator`` to each option chain, on joblib's active backend.

    One that fails, or that kills its worker, gets an error in its ``Outcome`` and spoils no other.

    Parameters
    ----------
    chains : list or mapping of paths and tables
        Each is a file that ``read_quotes`` reads, or a table that ``fit`` takes. Files are read by this
        process, so the workers need no shared disk. A file without a date takes that in its name.
    estimator : MartingaleSinkhornCalibrator or StochasticLocalVolCalibrator, optional
        Holds the parameters, and is not changed. If it, or its ``calibrator``, is fitted and has
        ``warm_start``, every fit starts from that one. By default, a local vol with the default parameters.
    folder : str or path-like, optional
        Where each model is saved as it comes. A model that is already there, from the same quotes,
        parameters, warm start and release, is not fitted again.
    read_options : mapping, optional
        Keywords of ``read_quotes``, for every file.
    n_jobs : int, optional
        Worker processes, as in joblib; -1 is one per core. A Dask cluster uses all its workers.
    force : bool, default=False
        Overwrite any model in ``folder`` that has the new one's name. By default a model of another valuation
        day is kept under a dated name, and one that no batch wrote is kept and reported as an error.
    verbose : bool, default=False
        Show a progress bar.

    Returns
    -------
    dict
        An ``Outcome`` for each of ``chains``, in the order given: under the mapping's key, or under a listed
        file's path as text, or under a listed table's position.

    Raises
    ------
    TypeError, ValueError
        For a mistake in the call itself, before any fit.
    OSError
        If ``folder`` cannot be written to.

    Examples
    --------
    >>> from mmotvol import calibrate_many
    >>> from mmotvol.market.synthetic import ssvi_quotes
    >>> outcomes = calibrate_many({"ssvi": ssvi_quotes(), "lost": "no_such_file.csv"})
    >>> outcomes["ssvi"].model.converged_
    True
    >>> outcomes["lost"].error
    "FileNotFoundError: [Errno 2] No such file or directory: 'no_such_file.csv'"
    """
    sources = _named_sources(chains)
    options = dict(read_options or {})
    template = MartingaleSinkhornCalibrator() if estimator is None else estimator
    _check_call(template, options, n_jobs)
    names = list(sources)
    paths = {} if folder is None else model_paths(sources, Path(folder), keyed=isinstance(chains, Mapping))

    def make_job(number: int) -> Job:
        fresh = copy.copy(template) if template._local.warm_start else clone(template)
        return Job(sources[names[number]], fresh, options, as_file=folder is not None)

    outcomes: dict[Hashable, Outcome] = {}
    resume_warnings: dict[Hashable, tuple[str, ...]] = {}
    saved_dates: dict[Hashable, pd.Timestamp | None] = {}
    with ProgressBar(total=len(names), desc="calibrating", unit=" chains", disable=not verbose) as bar:
        for number, name in enumerate(names):
            if name not in paths or not paths[name].is_file():
                continue
            try:  # The whole file is read, so that a damaged one is not taken for finished.
                saved = read(paths[name])
            except (ValueError, OSError) as error:
                resume_warnings[name] = (f"UserWarning: The saved model was not used: {error}",)
                continue
            outcome = _outcome_of_saved(saved, paths[name], make_job(number).fingerprint, force)
            if outcome is not None:
                outcomes[name] = outcome
                bar.update()
            elif not force:
                saved_dates[name] = saved.fit.model.valuation_date

        waiting = [number for number, name in enumerate(names) if name not in outcomes]
        for number, result in run_jobs(make_job, waiting, n_jobs):
            name = names[number]
            outcomes[name] = _new_outcome(
                result, paths.get(name), resume_warnings.get(name, ()), saved_dates.get(name)
            )
            bar.update()
    return {name: outcomes[name] for name in names}


def _named_sources(chains: Any) -> dict[Hashable, Source]:
    is_one_chain = isinstance(chains, str | bytes | os.PathLike) or is_table(chains)
    if is_one_chain or not isinstance(chains, Iterable):
        raise TypeError(
            f"chains must be a list or a mapping of files and tables, not a {type(chains).__name__}."
        )
    keyed = isinstance(chains, Mapping)
    items = chains.items() if isinstance(chains, Mapping) else enumerate(chains)
    sources: dict[Hashable, Source] = {}
    for key, source in items:
        is_file = isinstance(source, str | os.PathLike)
        if not is_file and not _is_whole_table(source):
            raise TypeError(
                f"chains[{key!r}] must be a path or a DataFrame, or another table that fit takes, not this "
                f"{type(source).__name__}. If chains is itself one table, put it in a list."
            )
        name = os.fspath(source) if is_file and not keyed else key
        if name in sources:
            raise ValueError(f"{name} is listed twice. Name each file once.")
        sources[name] = Path(source) if is_file else source
    return sources


def _is_whole_table(source: Any) -> bool:
    """Whether this is a table, and not one record or column of a table that was passed as all the chains."""
    if isinstance(source, Mapping):
        return any(map(pd.api.types.is_list_like, source.values()))
    if isinstance(source, list | tuple):
        return all(isinstance(record, Mapping) for record in source)
    return is_table(source)


def _check_call(template: Any, read_options: dict[str, Any], n_jobs: Any) -> None:
    """A mistake in the call is raised once, rather than reported in every outcome."""
    if not isinstance(template, MartingaleSinkhornCalibrator | StochasticLocalVolCalibrator):
        raise TypeError(
            "estimator must be a MartingaleSinkhornCalibrator or a StochasticLocalVolCalibrator, not "
            f"{template!r}."
        )
    template._check()
    known = [name for name in inspect.signature(read_quotes).parameters if name != "path"]
    if unknown := [name for name in read_options if name not in known]:
        raise ValueError(f"read_options has {unknown}, but read_quotes takes only {', '.join(known)}.")
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a number of workers, or -1 for one per core, not {n_jobs!r}.")


def _has_fingerprint(notes: Any, fingerprint: str | None) -> bool:
    return isinstance(notes, dict) and notes.get("fingerprint") == fingerprint


def _outcome_of_saved(
    saved: model_file.SavedModel, path: Path, fingerprint: str | None, force: bool
) -> Outcome | None:
    """Resumed if the saved model is the one wanted, an error if it must be kept, and None to fit anew."""
    if fingerprint is not None and _has_fingerprint(saved.batch, fingerprint):
        warnings = tuple(saved.batch.get("warnings", ()))
        return Outcome(warnings=warnings, path=path, resumed=True, _fingerprint=fingerprint)
    if saved.batch is None and not force:
        return Outcome(error=f"{path} holds a model that no batch wrote. Move it, or pass force=True.")
    return None


def _new_outcome(
    result: JobResult | Exception, path: Path | None, warnings: tuple[str, ...], replaced: pd.Timestamp | None
) -> Outcome:
    """Save the model's file, if a worker sent one.

    ``warnings`` are those from before the job. ``replaced`` is the valuation date of the model at ``path``.
    """
    if isinstance(result, Exception):
        cause = " ".join(describe(result).split())
        return Outcome(
            error=f"No worker returned this chain, even when it ran alone. {cause}", warnings=warnings
        )
    warnings += result.warnings
    if result.file_bytes is None:
        return Outcome(error=result.error, warnings=warnings, _model=result.model)
    assert path is not None
    try:
        with replacing(path) as file:
            file.write(result.file_bytes)
            rename_if_of_another_day(path, replaced, result.valuation_date)
    except OSError as error:
        return Outcome(error=f"The model could not be saved. {describe(error)}", warnings=warnings)
    return Outcome(warnings=warnings, path=path, _fingerprint=result.fingerprint)
