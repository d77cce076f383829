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
    """The new files of one step, kept in a hidden `folder` until all of them are written.

    `files` maps each final path to its draft. `shared` files are also written by other steps.
    """

    folder: Path
    files: dict[Path, Path] = field(default_factory=dict)
    shared: set[Path] = field(default_factory=set)

    def add(self, final: Path, write: Callable[[Path], object]) -> None:
        """Call `write` with the path that stands in for `final`."""
        draft = self.files[final] = self.folder / digest(str(final))[:16]
        with writing(final):
            write(draft)
            flush_to_disk(draft)

    def add_link(self, final: Path, source: Path) -> None:
        """Give a finished file a second name, or copy it where hard links are not allowed."""
        draft = self.folder / digest(str(final))[:16]
        try:
            draft.hardlink_to(source)
            self.files[final] = draft
        except OSError:
            self.add(final, partial(shutil.copyfile, source))

    def add_text(self, final: Path, text: str) -> None:
        """Add a UTF-8 text file that will have the path `final`."""
        self.add(
            final,
            lambda path: path.write_text(
                text, encoding="utf-8", errors="backslashreplace", newline="\n"
            ),
        )
