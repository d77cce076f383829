"""Files that are written to a hidden folder first, so that they can appear together."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from bids_mcm.io.atomic import flush_to_disk, writing
from bids_mcm.io.digests import digest


@dataclass
class Draft:
    """The new output files of one processing step, staged in a hidden `folder` until all are
    written.

    `files` maps each final path to its draft. `shared` files are also written by other steps.
    """

    folder: Path
    files: dict[Path, Path] = field(default_factory=dict)
    shared: set[Path] = field(default_factory=set)

    def add(self, final: Path, write: Callable[[Path], object]) -> None:
        """Stage an output file: call `write` with a temporary path, which later becomes `final`."""
        draft = self.files[final] = self.folder / digest(str(final))[:16]
        with writing(final):
            write(draft)
            flush_to_disk(draft)

    def add_link(self, final: Path, source: Path) -> None:
        """Stage the existing file `source` as the output `final`, by a hard link or else a copy."""
        draft = self.folder / digest(str(final))[:16]
        try:
            draft.hardlink_to(source)
            self.files[final] = draft
        except OSError:
            self.add(final, partial(shutil.copyfile, source))

    def add_text(self, final: Path, text: str) -> None:
        """Stage a UTF-8 text file that will become the output `final`."""
        self.add(
            final,
            lambda path: path.write_text(
                text, encoding="utf-8", errors="backslashreplace", newline="\n"
            ),
        )
