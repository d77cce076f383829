"""The output dataset: its description, and maps with their sidecars."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from bids_mcm import __version__
from bids_mcm.io.atomic import as_json, locked, write_text
from bids_mcm.io.draft import Draft
from bids_mcm.io.grid import Grid
from bids_mcm.io.image_writer import ImageWriter
from bids_mcm.io.runs import Dataset
from bids_mcm.io.text import read_json, read_text
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import CannotCreateError, DataError, UsageError
from bids_mcm.utils.settings import MOST_FASCICLES

FORMAT_VERSION = 5
STAMP = {
    "GeneratedBy": [{"Name": "bids_mcm", "Version": __version__}],
    "FormatVersion": FORMAT_VERSION,
}
# What the BIDS validator does not know yet.
BIDS_IGNORE = (
    "*_dwimap.*",
    "*_statmap.*",
    "*_xfm.*",
    "*_contrast-*",
    "*.html",
    "log",
    "group",
    "*.bedpostX",
    "*_fixels",
    "*_anima",
    "*_anima.mcm",
    "*_desc-ranking_*",
    "*_desc-confounds_*",
    "*_desc-missing_*",
    "*_desc-preproc_dwi.*",
    "*_tracts.*",
    "*_profiles.*",
    "*_laterality.*",
    "*_streamlines",
    "*_desc-cavityBy*",
    "*_desc-preproc_fieldmap.*",
    "runs.*",
)
DIFFUSIVITY = "mm^2/s"
SIGNAL = "arbitrary"
NONE = "1"
MAPS = {
    "count": ("Number of fascicles.", NONE),
    "peaks": (
        "Fascicle directions in world (RAS+) axes, three volumes each. Length is the fraction.",
        NONE,
    ),
    "vf": (
        "Fraction of each fascicle, largest first. The fractions of a single scan and those of a "
        "study, such as cohortvf, have different scales.",
        NONE,
    ),
    "vfiso": ("Fraction of all isotropic compartments.", NONE),
    "weights": (
        "Akaike weight (share of the evidence) of the models with 0, 1, ... fascicles, one volume "
        "each. Methods that choose one model give it a weight of 1.",
        NONE,
    ),
    "criterion": (
        "Score of the models with 0, 1, ... fascicles by the selection method, such as AIC. Lower "
        "is better, and 1e30 marks a model that was left out.",
        NONE,
    ),
    "confidence": (
        "Number of models (with 0, 1, ... fascicles) needed to reach 95% of the weight. 1 means "
        "that the number of fascicles is certain.",
        NONE,
    ),
    "evidence": (
        "log10 of the best model's weight over the second best's, or the selection method's own "
        "margin. Higher values mean a more certain number of fascicles.",
        NONE,
    ),
    "detectionlimit": (
        "Smallest fraction of a further fascicle, at right angles to those found, that would be "
        "found four times in five. 1 means that none could be, as when the others are too faint "
        "or too many.",
        NONE,
    ),
    "s0": ("Signal without diffusion weighting.", SIGNAL),
    "rmse": ("Root mean square residual of the best model.", SIGNAL),
    "sigma": ("Standard deviation of the noise.", SIGNAL),
    "diffusivity": ("Diffusivity along the fascicles, which the ball shares.", DIFFUSIVITY),
    "vfball": ("Fraction of the ball whose diffusivity is estimated.", NONE),
    "vffree": ("Fraction of free water.", NONE),
    "vfslow": ("Fraction of slow isotropic water.", NONE),
    "vfrestricted": ("Fraction of isotropically restricted water.", NONE),
    "vfstationary": ("Fraction of stationary water.", NONE),
    "isodiffusivity": ("Diffusivity of the isotropic compartment.", DIFFUSIVITY),
    **{
        name: (f"Diffusivity of the {name} water.", DIFFUSIVITY)
        for name in ("free", "restricted", "slow", "stationary")
    },
    "axial": ("Each fascicle's diffusivity along its axis.", DIFFUSIVITY),
    "radial": ("Each fascicle's diffusivity across its axis.", DIFFUSIVITY),
    "dispersion": ("Each fascicle's orientation dispersion index, 2/π · arctan(1/κ).", NONE),
    "intra": ("Each fascicle's intra-axonal fraction.", NONE),
    "tensor": (
        "Each fascicle's tensor in world (RAS+) axes, six volumes each: xx, yy, zz, xy, xz, yz.",
        DIFFUSIVITY,
    ),
    **{
        f"tensor{n}": (
            f"Fascicle {n}'s tensor in world (RAS+) axes: xx, xy, xz, yy, yz, zz.",
            DIFFUSIVITY,
        )
        for n in range(1, MOST_FASCICLES + 1)
    },
    "tensorfa": ("Fractional anisotropy of each fascicle's tensor.", NONE),
    "tensormd": ("Mean diffusivity of each fascicle's tensor.", DIFFUSIVITY),
    "tensorad": ("Axial diffusivity of each fascicle's tensor.", DIFFUSIVITY),
    "tensorrd": ("Radial diffusivity of each fascicle's tensor.", DIFFUSIVITY),
    "fa": (
        "Fractional anisotropy of a log-linear tensor fit to the shells up to b = 1500, if those "
        "suffice.",
        NONE,
    ),
    "md": (
        "Mean diffusivity of a log-linear tensor fit to the shells up to b = 1500, if those "
        "suffice.",
        DIFFUSIVITY,
    ),
    "cone": ("Half-angle of each fascicle's 95% cone of uncertainty.", "degree"),
    "vfspread": ("Standard deviation of each fascicle's fraction over bootstrap replicates.", NONE),
    "bootmean": (
        "Mean of the weights of 0, 1, ... fascicles over wild bootstrap replicates.",
        NONE,
    ),
    "bootvariance": (
        "Variance of the weights of 0, 1, ... fascicles over wild bootstrap replicates.",
        NONE,
    ),
    "repeatcount": ("Number of fascicles in repeated scans that were fitted together.", NONE),
    "repeatpeaks": (
        "Peaks of repeated scans that were fitted together. Length is the fraction.",
        NONE,
    ),
    "repeatvfiso": ("Isotropic fraction of repeated scans that were fitted together.", NONE),
    "repeatmean": (
        "Mean of the weights of 0, 1, ... fascicles over bootstrap replicates of repeated scans.",
        NONE,
    ),
    "repeatvariance": (
        "Variance of the weights of 0, 1, ... fascicles over bootstrap replicates of repeated "
        "scans.",
        NONE,
    ),
    **{
        f"{source}vf{moment}": (f"As {source}{moment}, for the posterior mean fractions.", NONE)
        for source in ("boot", "repeat")
        for moment in ("mean", "variance")
    },
    "cohortvf": (
        "This run's fraction of each fascicle of the study's template, one volume each: the share "
        "of S0 in parallel sticks that would give the same anisotropy. Noise can take it below 0. "
        "NaN where the template has data and this run has none. Its scale differs from that of "
        "the run's own vf.",
        NONE,
    ),
    "cohorterror": (
        "Root mean square residual of the fit along the template's fascicles, as a share of S0.",
        NONE,
    ),
    "cohortweights": (
        "Akaike weight of the models with 0, 1, ... fascicles, with the priors that all scans of "
        "the study share.",
        NONE,
    ),
    "cohortvfiso": (
        "Fraction of all isotropic compartments, with the priors that all scans of the study "
        "share.",
        NONE,
    ),
    "vfmean": (
        "Each fascicle's posterior mean fraction, before those under 0.05 are dropped.",
        NONE,
    ),
    "samples": (
        "For each posterior (MCMC) sample and each fascicle: the fraction, the polar angle, and "
        "the azimuth plus π, in world (RAS+) axes. 65535 stands for 1, π and 2π.",
        NONE,
    ),
    "candidates": (
        "Peaks of each model before averaging: the model with one fascicle, then that with two, "
        "and so on.",
        NONE,
    ),
    "fod": (
        "Fibre orientation distribution with one lobe along each fascicle, whose integral is the "
        "fascicle's fraction: spherical harmonics of even order up to 8, in MRtrix's basis and "
        "order, in world (RAS+) axes.",
        NONE,
    ),
    "averaged": (
        "Peaks of the L! averaged compartments before they are merged. Length is the fraction.",
        NONE,
    ),
}
VECTOR_MAPS = ("peaks", "repeatpeaks", "candidates", "averaged")


def tensor_files(tensors: Array) -> dict[str, Array]:
    """Split the fascicles' tensors into one map each, in the order of BEP016.

    Parameters
    ----------
    tensors : (voxels, 6L) array
        Each fascicle's tensor in MRtrix's order: xx, yy, zz, xy, xz, yz.

    Returns
    -------
    dict of (voxels, 6) arrays
        tensor1 to tensorL, each as xx, xy, xz, yy, yz, zz.
    """
    each = tensors.reshape(len(tensors), -1, 6)
    return {f"tensor{slot + 1}": each[:, slot, [0, 3, 4, 1, 5, 2]] for slot in range(each.shape[1])}


def check_format(content: Mapping[str, Any], path: Path) -> None:
    """Raise `CannotCreateError` if a later release wrote this `content` of a JSON file."""
    version = content.get("FormatVersion", FORMAT_VERSION)
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise CannotCreateError(
            f"{path} has format version {version}, from a later bids_mcm. Upgrade, or use another "
            "folder."
        )


def sidecar(path: Path) -> Path:
    """The path of the JSON file that describes an image or a table."""
    return path.with_name(path.name.removesuffix(".gz").rpartition(".")[0] + ".json")


def refuse_inside(folder: Path, inputs: Sequence[Path]) -> None:
    """Raise `UsageError` if a folder to be written lies in one of the `inputs`.

    A dataset's derivatives/ folder is allowed, because BIDS keeps it for that purpose.
    """
    for root in inputs:
        place = folder.resolve()
        dataset = root.resolve()
        if place.is_relative_to(dataset) and dataset / "derivatives" not in place.parents:
            raise UsageError(
                f"{folder} lies in the input dataset. Choose a folder outside it, or "
                f"{root}/derivatives/bids_mcm."
            )


def open_output(root: Path, inputs: Sequence[Dataset]) -> None:
    """Create the output dataset, or check that the one that is there is ours.

    Parameters
    ----------
    root : Path
        The output folder.
    inputs : sequence of Dataset
        The datasets that the sidecars' sources refer to.
    """
    path, ignore = root / "dataset_description.json", root / ".bidsignore"
    _own_description(path)
    with locked(root / ".lock"):
        old = _own_description(path)
        links = _dataset_links(old.get("DatasetLinks", {}), root, inputs)
        new = {
            "Name": "Fascicle maps by bids_mcm",
            "BIDSVersion": "1.10.0",
            "DatasetType": "derivative",
        } | old
        new |= STAMP | {"DatasetLinks": links}
        if new != old:
            write_text(path, as_json(new))
        lines = read_text(ignore).splitlines() if ignore.exists() else []
        if missing := [pattern for pattern in BIDS_IGNORE if pattern not in lines]:
            write_text(ignore, "\n".join(lines + missing) + "\n")


def _dataset_links(old: Mapping[str, str], root: Path, inputs: Sequence[Dataset]) -> dict[str, str]:
    """Build the DatasetLinks of dataset_description.json, which say where each input is found.

    Local paths are avoided, because they would be shared with the results. An input that does not
    enclose the output gets the place that BIDS keeps for a derivative's sources. Addresses that the
    user wrote stay. Earlier releases wrote file: URIs, which go.
    """
    links = {
        name: f"sourcedata/{name}" if str(link).startswith("file:") else link
        for name, link in old.items()
    }
    for dataset in inputs:
        if ":" in str(links.get(dataset.link, "")):
            continue
        links[dataset.link] = f"sourcedata/{dataset.link}"
        if root.resolve().is_relative_to(dataset.root.resolve()):
            depth = len(root.resolve().relative_to(dataset.root.resolve()).parts)
            links[dataset.link] = "/".join([".."] * depth)
    return links


def _own_description(path: Path) -> dict[str, Any]:
    """Read the output folder's dataset_description.json, or return {} if there is none.

    Raise CannotCreateError if another program, or a later release of this one, wrote it.
    """
    if not path.is_file():
        return {}
    try:
        description = read_json(path)
        ours = description["GeneratedBy"][0]["Name"] == "bids_mcm"
    except (DataError, LookupError, TypeError):
        ours = False
    if not ours:
        raise CannotCreateError(
            f"{path} describes a dataset that bids_mcm did not make. Choose another output folder."
        )
    check_format(description, path)
    return description


@dataclass(frozen=True)
class MapWriter:
    """Writes maps and their sidecars, from arrays of shape (voxels,) or (voxels, volumes).

    The files are staged in `draft`, and appear only when all outputs of the step are finished.

    Attributes
    ----------
    draft : Draft
        The files of the step that is being written.
    grid : Grid
        The images' voxels and affine.
    mask : (X, Y, Z) bool array
        The voxels that the arrays have a row for, in C order. All others are 0.
    common : mapping
        The fields that every sidecar gets.
    """

    draft: Draft
    grid: Grid
    mask: Array
    common: Mapping[str, Any]

    @cached_property
    def _images(self) -> ImageWriter:
        """The writer that turns values in the mask into NIfTI images on the scan's grid."""
        return ImageWriter(self.grid, self.mask)

    def image(self, path: Path, rows: Array) -> None:
        """Stage a NIfTI image without a sidecar. `rows` holds the values of the mask's voxels."""
        self.draft.add(path, partial(self._images.write, rows=rows))

    def described(self, path: Path, rows: Array, fields: Mapping[str, Any]) -> None:
        """Stage a NIfTI image, and a JSON sidecar that has these `fields` beside the
        common ones.
        """
        self.image(path, rows)
        self.draft.add_text(sidecar(path), as_json({**fields, **self.common, **STAMP}))

    def parameter(self, path: Path, name: str, rows: Array) -> None:
        """Stage one of the standard maps, with the description and units that `MAPS` gives its
        `name`.
        """
        fields: dict[str, Any] = dict(zip(("Description", "Units"), MAPS[name], strict=True))
        if name in VECTOR_MAPS:
            fields["OrientationEncoding"] = {
                "Type": "3vector",
                "EncodingAxis": 3,
                "Reference": "xyz",
                "FillValue": 0,
            }
        # In BEP016 that type means one tensor, in the order of `tensor_files`.
        elif name[:-1] == "tensor":
            fields["OrientationEncoding"] = {
                "Type": "tensor",
                "EncodingAxis": 3,
                "Reference": "xyz",
                "TensorRank": 2,
            }
        elif name == "fod":
            fields["OrientationEncoding"] = {
                "Type": "sh",
                "EncodingAxis": 3,
                "Reference": "xyz",
                "SphericalHarmonicBasis": "mrtrix3",
                "SphericalHarmonicDegree": 8,
            }
        elif rows.ndim > 1:
            fields["OrientationEncoding"] = {"Type": "scalar"}
        self.described(path, rows, fields)
