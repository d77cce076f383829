"""A small head, and a way to read a dataset without fitting it."""

import numpy as np

from bids_mcm.demo.head import head
from bids_mcm.demo.phantom import phantom
from bids_mcm.demo.tissue import signal
from bids_mcm.fitting.acquisition.scheme import Scheme
from bids_mcm.io.checks.catalogue import unsaid
from bids_mcm.io.discovery import find_runs
from bids_mcm.io.scan import load_scan
from bids_mcm.io.series import open_series
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.settings import Query, ReadSettings
from tests.datasets import SCHEME, noisy
from tests.studies import motion, upright_grid

SHAPE, _CENTRED = upright_grid(5.0)
TISSUE = head(SHAPE, _CENTRED)
AFFINE = motion(shift=(4, -9, 6)) @ _CENTRED
BRAIN, HEAD = TISSUE.s0 > 0, noisy(signal(TISSUE, SCHEME), 15)
# Voxels with 0, 1, 2, 2, 2 and 3 fascicles along the first axis.
BLOCK = phantom((10, 8), np.random.default_rng(5))


def read(bids, **settings):
    """The only run's scan, and the findings' messages by code."""
    reading = ReadSettings(**{name: str(value) for name, value in settings.items()})
    with unsaid() as found:
        (run,) = find_runs(Query(bids), reading).runs
        scan = load_scan(open_series(run, reading), Runner(), None)
    return scan, {each.code: each.message for each in found}


def joined(*schemes):
    return Scheme(
        np.concatenate([each.bvals for each in schemes]),
        np.concatenate([each.bvecs for each in schemes]),
    )


def part_of(scheme, volumes):
    return Scheme(scheme.bvals[volumes], scheme.bvecs[volumes])
