"""Keep each participant's report in step with their results, without ever costing a map.

Each step's section is kept beside its record, with that record's digest. The page is put together
from the sections that are still current, so jobs for other sessions add to it and none is stale.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path

from bids_mcm import __version__
from bids_mcm.compute.runner import Runner
from bids_mcm.errors import DataError, InputOutputError
from bids_mcm.io.atomic import as_json, locked, write_text, writing
from bids_mcm.io.records import FORMAT_VERSION, Record, digest
from bids_mcm.io.templates import Template
from bids_mcm.io.text import read_json
from bids_mcm.report.pages import Section, page
from bids_mcm.report.verdict import Finding
from bids_mcm.settings import Options
from bids_mcm.store.names import Names
from bids_mcm.workflows.prepared_section import prepared_section
from bids_mcm.workflows.sections import fit_section, space_section
from bids_mcm.workflows.spaces import space_record
from bids_mcm.workflows.stored import Stored

log = logging.getLogger(__name__)

_FOLDER = "report"
# The order of the sections of one analysis, by how their step's name begins.
_ORDER = ("fit", "prepared", "to", "tests")


@contextmanager
def harmless(what: str) -> Iterator[None]:
    try:
        yield
    except InputOutputError:
        raise
    except Exception as error:  # whatever goes wrong in a picture, the maps are already safe
        log.warning("The report of %s is incomplete (%r). The maps are not affected.", what, error)
        log.debug("The cause:", exc_info=True)


def ensure_section(record: Record, make: Callable[[], Section], force: bool, name: str | None = None) -> None:
    """A record's section is kept under the record's name, with `name` added if it has several."""
    path = record.path.parent / _FOLDER / (record.path.name if name is None else f"{record.path.stem}.{name}.json")
    with harmless(record.path.stem):
        if force or _current(path, record) is None:
            of = digest(record.read())
            content = {"FormatVersion": FORMAT_VERSION, "Version": __version__, "Of": of, "Section": asdict(make())}
            write_text(path, as_json(content))


def report_fit(stored: Stored, options: Options, runner: Runner, force: bool = False) -> None:
    if options.report:
        ensure_section(stored.record(), lambda: fit_section(stored, stored.scan(runner, options.mem_mb)), force)
        if stored.content["MadeFrom"]["Settings"]["preprocess"]:
            ensure_section(stored.record(), lambda: prepared_section(stored), force, "prepared")


def report_space(stored: Stored, template: Template, options: Options) -> None:
    if options.report:
        ensure_section(space_record(stored, template.name), lambda: space_section(stored, template), options.force)


def update_page(names: Names) -> Path | None:
    """The participant's page, if any of their results has a section."""
    folder = names.record("fit").parent
    if not (folder / _FOLDER).is_dir():
        return None
    with harmless(names.participant_folder.name), locked(folder / ".report.lock"):
        found = []
        for path in (folder / _FOLDER).glob("sub-*.json"):
            step = path.stem.rpartition("_")[2].rpartition(".")[2]
            if section := _current(path, Record(names.root, folder / f"{path.name.partition('.')[0]}.json")):
                rank = next((k for k, start in enumerate(_ORDER) if step.startswith(start)), len(_ORDER))
                found.append((section.analysis, rank, step, section))
        if found:
            sections = [entry[-1] for entry in sorted(found, key=lambda entry: entry[:-1])]
            write_text(names.report, page(names.participant_folder.name, sections), folder)
            return names.report
        with writing(names.report):
            names.report.unlink(missing_ok=True)
    return None


def _current(path: Path, record: Record) -> Section | None:
    with suppress(DataError, KeyError, TypeError):
        content = read_json(path) if path.is_file() else {}
        if (content["Version"], content["Of"]) == (__version__, digest(record.read())):
            fields = content["Section"]
            return Section(**fields | {"findings": [Finding(**each) for each in fields["findings"]]})
    return None
