"""A small phantom with a known truth, the ways to store it, and the command in other processes."""

import gzip
import io
import os
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.io import savemat

import bids_mcm
from bids_mcm.cli import main
from bids_mcm.demo.dataset import write_description, write_run
from bids_mcm.demo.phantom import angular_errors, phantom
from bids_mcm.demo.tissue import protocol, signal, with_noise
from bids_mcm.io import bundles
from tests.support import read_map, read_sidecar, unit_peaks

SCHEME = protocol({1000: 30}, b0_volumes=2)
TRUTH = phantom((5, 4), np.random.default_rng(1), classes=((0, 0), (1, 0), (2, 90)))
SHAPE = TRUTH.s0.shape
AFFINE = np.array([[2.0, 0, 0, -3], [0, 2.5, 0, 7], [0, 0, 3, -11], [0, 0, 0, 1]])


def noisy(clean, sigma=5.0):
    return with_noise(clean, sigma, np.random.default_rng(2))


DATA = noisy(signal(TRUTH, SCHEME))


def reoriented(data, affine, axes):
    """The same image, stored with other axis codes."""
    change = nib.orientations.ornt_transform(
        nib.io_orientation(affine), nib.orientations.axcodes2ornt(axes)
    )
    image = nib.Nifti1Image(data, affine).as_reoriented(change)
    return np.asarray(image.dataobj), image.affine


def add_run(bids, source="sub-01", data=DATA, scheme=SCHEME, affine=AFFINE, axes=None, **metadata):
    if not (bids / "dataset_description.json").exists():
        write_description(bids)
    return write_run(
        bids,
        source,
        *(reoriented(data, affine, axes) if axes else (data, affine)),
        scheme,
        **metadata,
    )


def beside(image, extension):
    return image.with_name(image.name.partition(".")[0] + extension)


def edit_table(image, extension, change):
    """`change` gets one row for each volume, and returns the new table or alters it in place."""
    table = np.loadtxt(beside(image, extension)).T
    changed = change(table)
    np.savetxt(
        beside(image, extension), np.atleast_2d((table if changed is None else changed).T), "%.9g"
    )


def save(path, data, affine=AFFINE, axes=None):
    data = data.astype(np.uint8) if data.dtype == bool else data
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(*(reoriented(data, affine, axes) if axes else (data, affine))), path)
    return path


def atlas_files(tracts, affine):
    """The two files of an atlas in DSI Studio's format.

    `tracts` has each name's streamlines, in voxels.
    """
    track, clusters = b"", []
    for number, lines in enumerate(tracts.values()):
        for line in (np.rint(32 * each).astype("<i4") for each in lines if len(each) > 1):
            track += (
                np.array([line.size, *line[0]], "<i4").tobytes()
                + np.diff(line, axis=0).astype(np.int8).tobytes()
            )
            clusters.append(number)
    fields = {
        "track": np.frombuffer(track, np.uint8),
        "cluster": np.uint16(clusters),
        "trans_to_mni": affine.ravel(),
    }
    savemat(matrices := io.BytesIO(), fields, format="4")
    labels = "".join(f"Association_{name}\n" for name in tracts).encode()
    return dict(zip(bundles.ATLAS_FILES, [gzip.compress(matrices.getvalue()), labels], strict=True))


def errors(out, source="sub-01", directions=TRUTH.directions):
    """Degrees from each true fascicle to the fitted one; NaN where there is none."""
    return angular_errors(unit_peaks(read_map(out, "peaks", source)), directions)


def assert_true(out, source="sub-01", directions=TRUTH.directions, where=...):
    assert np.mean((read_map(out, "count", source) == TRUTH.count)[where]) >= 0.95
    assert np.nanquantile(errors(out, source, directions)[where], 0.9) < 2


def assert_same(out, clean, source="sub-01", tolerance=2e-3):
    assert np.array_equal(read_map(out, "count", source), read_map(clean, "count"))
    for name in ("peaks", "vf", "vfiso"):
        np.testing.assert_allclose(
            read_map(out, name, source), read_map(clean, name), atol=tolerance
        )


def warnings(out, source="sub-01"):
    return "\n".join(read_sidecar(out, source=source)["Warnings"])


def fitted(out):
    """The sources that have maps."""
    return sorted(
        path.name.partition("_model-")[0] for path in out.rglob("*_param-count_*dwimap.nii.gz")
    )


def contents(folder, pattern="*"):
    return {
        path.relative_to(folder): path.read_bytes()
        for path in folder.rglob(pattern)
        if path.is_file()
    }


def maps(out):
    """The bytes of every image and sidecar."""
    return contents(out, "*_dwimap.*") | contents(out, "*_mask.*")


def _arguments(bids, out, options):
    return list(map(str, (bids, out, "participant", "--no-report", *options)))


def run_validating(bids, out, *options):
    """As tests.support.run, but without --skip-bids-validation."""
    return main(_arguments(bids, out, options))


def start(bids, out, *options, setup="", environment=None):
    """The command in another process, after the Python statements in `setup`."""
    code = f"{setup}\nfrom bids_mcm.cli import entry_point\nentry_point()"
    command = [
        sys.executable,
        "-c",
        code,
        *_arguments(bids, out, ("--skip-bids-validation", *options)),
    ]
    variables = (
        os.environ | {"PYTHONPATH": str(Path(bids_mcm.__file__).parents[1])} | (environment or {})
    )
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=variables)


def finish(process):
    """The exit code and the messages."""
    try:
        messages = process.communicate(timeout=300)[1]
    finally:
        process.kill()
    return process.returncode, messages
