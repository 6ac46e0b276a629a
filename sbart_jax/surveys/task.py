"""One star of a survey, done only if its result is missing or out of date."""

import hashlib
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..pipeline.inputs import Inputs, read_inputs
from ..pipeline.run import run_inputs
from ..results.result import load
from ..spectra.discovery.catalog import Inventory
from ..spectra.discovery.pairing import by_exposure
from ..support.errors import InputError
from ..support.estimators import ESTIMATORS
from ..support.settings import Settings
from ..support.version import code_fingerprint
from ..tables.storage import REPORT, load_table, stored_fingerprint
from ..tables.survey_index import Outcome

# These leave the velocities as they are, or show their whole effect in the catalog.
_INERT = {
    "device",
    "threads",
    "batch_size",
    "select",
    "template_select",
    "era_dates",
    "ccf_mask",
    "variant",
}


class Task(NamedTuple):
    star: str
    folder: Path
    inventory: Inventory
    settings: Settings
    overwrite: bool
    report: bool

    def outcome(self, status: str, message: str = "") -> Outcome:
        exposures = len(by_exposure(self.inventory.spectra))
        return Outcome(self.star, self.folder.name, status, exposures, message=message)


def _fingerprint(task: Task, inputs: Inputs) -> str:
    catalog, settings = inputs.catalog, task.settings
    of_methods = {name for estimator in ESTIMATORS.values() for name in estimator.settings}
    unused = _INERT | of_methods - {*ESTIMATORS[settings.method].settings}
    files = {spectrum.location.path for spectrum in task.inventory.spectra}
    files |= {
        Path(name)
        for name in (
            settings.tellurics,
            *settings.mask_ranges,
            *settings.template,
            *settings.instrument,
        )
    }
    files |= {child for path in files if path.is_dir() for child in path.iterdir()}
    facts = (
        code_fingerprint(),
        {name: value for name, value in asdict(settings).items() if name not in unused},
        [source.meta for source in catalog.sources],
        catalog.rejected,
        [[not failure for failure in failures] for failures in inputs.selections()],
        [(str(p), p.stat().st_size, p.stat().st_mtime_ns) for p in sorted(files) if p.is_file()],
    )
    return hashlib.sha256(ascii(facts).encode()).hexdigest()


def run_star(task: Task) -> Outcome:
    """Whatever goes wrong with this star is its outcome, so that the others go on."""
    try:
        inputs = read_inputs(task.inventory, task.settings)
        fingerprint, stored = _fingerprint(task, inputs), stored_fingerprint(task.folder)
        unchanged = stored == fingerprint and not task.overwrite
        if not unchanged:
            if stored == "" and not task.overwrite:
                raise InputError(f"{task.folder} holds a result that no survey made (--overwrite)")
            result = run_inputs(inputs, out=task.folder)
            result.record["fingerprint"] = fingerprint
            result.save(task.folder, overwrite=True)
        if task.report and not (task.folder / REPORT).exists():
            load(task.folder).write_report(task.folder / REPORT)
        errors = load_table(task.folder, "rvs")["rv_err"]
    except InputError as error:
        return task.outcome("failed", str(error))
    except Exception as error:  # noqa: BLE001
        return task.outcome("failed", repr(error))
    errors = errors[np.isfinite(errors)]
    outcome = task.outcome("unchanged" if unchanged else "done")
    if not len(errors):
        return outcome._replace(message="no velocity: see the flags in its rvs.csv")
    return outcome._replace(n_velocities=len(errors), median_error=float(np.median(errors)))
