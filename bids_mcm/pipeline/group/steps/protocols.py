"""Sort a cohort's runs by how they were acquired, and gather what each has of its own."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from bids_mcm.cohort.kernel import Kernel, are_nearby
from bids_mcm.cohort.placing import shell_names
from bids_mcm.fitting.acquisition.scheme import describe
from bids_mcm.fitting.tensors import tensor_volumes
from bids_mcm.io.fields import phase_direction
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.preprocessed import field_notes
from bids_mcm.pipeline.store.tests import Protocol
from bids_mcm.pipeline.store.values import Values
from bids_mcm.stats.design.text import listed
from bids_mcm.stats.design.variables import RunFacts

# The fields of a sidecar that tell scanners apart.
SCANNER = (
    "Manufacturer",
    "ManufacturersModelName",
    "DeviceSerialNumber",
    "StationName",
    "MagneticFieldStrength",
)


def find_protocols(fits: Sequence[StoredFit]) -> list[Protocol]:
    """Group runs by their b-values, voxel size and echo time, in the order of each protocol's first
    run.
    """
    sets: list[list[StoredFit]] = []
    for fit in fits:
        if alike := next((members for members in sets if _alike(members[0], fit)), None):
            alike.append(fit)
        else:
            sets.append([fit])
    return [_protocol(number, members) for number, members in enumerate(sets, 1)]


def _protocol(number: int, fits: Sequence[StoredFit]) -> Protocol:
    """Describe an acquisition protocol that these runs share: its shells, voxel size and
    echo time.
    """
    first = fits[0]
    shells = shell_names(first.series.scheme)
    low_volumes = tensor_volumes(first.series.scheme)
    low_shells = shells if low_volumes is None else shells[low_volumes]
    return Protocol(
        name=f"protocol {number}",
        scheme=describe(first.series.scheme),
        voxel_size=round(float(first.grid.spacing.prod() ** (1 / 3)), 2),
        echo_time=round(first.echo_time, 6) or None,
        most_fascicles=first.parameters.largest_candidate,
        runs=[fit.run.name for fit in fits],
        b_values=tuple(np.unique(shells[shells > 0]).tolist()),
        tensor_b_values=tuple(np.unique(low_shells[low_shells > 0]).tolist()),
    )


def _alike(first: StoredFit, second: StoredFit) -> bool:
    """Return whether two runs share a protocol. An echo time that is not given counts as equal."""
    shorter, longer = sorted((first.echo_time, second.echo_time))
    return first.shares_protocol(second) and (not shorter or longer <= 1.05 * shorter)


def acquisition_warnings(values: Values, runs: Sequence[RunFacts]) -> list[str]:
    """List the differences in acquisition that could bias a test of these runs.

    Parameters
    ----------
    values : Values
        The stored measurements of the study, which hold each run's b-values.
    runs : sequence of RunFacts
        What is known of each run's protocol and of its distortion.

    Returns
    -------
    list of str
        A warning for each of mixed protocols, b-values that are far from each other or from those
        of the template's fibre response, and unlike susceptibility distortions.
    """
    b_values = {name: run.b_values for name, run in values.runs.items()}
    shells = {b for own in b_values.values() for b in own}
    protocols = len({run.own.get("protocol") for run in runs})
    return [
        *_protocol_warnings(protocols, shells, values.reference.about.kernel),
        *far_apart(b_values),
        *mixed_distortions(runs),
    ]


def _protocol_warnings(protocols: int, b_values: Collection[int], kernel: Kernel) -> list[str]:
    """Warn of mixed protocols, and of b-values far from those of the template's fibre response."""
    texts = []
    if protocols > 1:
        texts.append(
            f"The protocols differ: there are {protocols}, which the report and the sidecars "
            "list. Every measure depends on the protocol, so means mix them. If most protocols "
            "have several people, adjust a test with --covariates protocol."
        )
    learnt = [shell.b_value for shell in kernel.shells]
    foreign = sorted(
        b for b in b_values if learnt and not any(are_nearby(b, each) for each in learnt)
    )
    if foreign:
        texts.append(
            f"The study's single-fibre response was learnt at b = {listed(map(str, learnt))} "
            f"s/mm². The shells at b = {listed(map(str, foreign))} are too far from that for "
            "their fractions to be compared with those of the people it was learnt from."
        )
    return texts


def far_apart(b_values: Mapping[str, Sequence[int]]) -> list[str]:
    """Return a warning if some runs have no shell near any of the commonest protocol's.

    `b_values` gives each run's shells. The fractions of such runs cannot be compared with the
    others'.
    """
    counts = Counter(map(tuple, b_values.values()))

    def far_from(usual: tuple[int, ...]) -> list[tuple[int, ...]]:
        return [own for own in counts if not any(are_nearby(a, b) for a in own for b in usual)]

    usual = min(
        counts, key=lambda each: (sum(counts[own] for own in far_from(each)), -counts[each])
    )
    far = far_from(usual)
    runs = [run for run, own in b_values.items() if tuple(own) in far]
    if not runs:
        return []
    return [
        f"The b-values of {listed(runs)} are too far from the commonest, "
        f"{listed(map(str, usual))} s/mm², to share one single-fibre response. Whatever those "
        "runs have in common is put down to their protocol, and does not show in the fractions."
    ]


def _distortion(fit: StoredFit) -> str | None:
    """Return a raw run's phase-encoding direction if its distortion is uncorrected, or
    else None.
    """
    part = fit.run.parts[0]
    is_raw = not part.dataset.is_derivative and "PhaseEncodingDirection" in part.metadata
    return phase_direction(part) if is_raw and not field_notes(fit.series, fit.names) else None


def mixed_distortions(runs: Sequence[RunFacts]) -> list[str]:
    """Return a warning if the runs differ in their uncorrected phase encoding."""
    counts = Counter(run.own["distortion"] for run in runs if "distortion" in run.own)
    return (
        [
            "The runs differ in phase encoding, so in distortion: "
            f"{listed(f'{n} {way}' for way, n in counts.items())}. That is a confound as large as "
            "many diseases. Use --preprocess susceptibility, or --covariates distortion."
        ]
        if len(counts) > 1
        else []
    )


def run_facts(
    fits: Sequence[StoredFit],
    protocols: Sequence[Protocol],
    figures: Mapping[str, Mapping[str, float]],
) -> list[RunFacts]:
    """Gather each run's own variables: its protocol, scanner, distortion and quality figures.

    `figures` are the quality figures by run name, as far as they are known yet.
    """
    protocol_of = {run: each.name for each in protocols for run in each.runs}
    metadata = [fit.run.parts[0].metadata for fit in fits]
    # A field that only some sidecars have would make one scanner look like two. Each maker has its
    # own fields.
    by_maker: dict[str, set[str]] = {}
    for sidecar in (each for each in metadata if any(key in each for key in SCANNER)):
        by_maker.setdefault(str(sidecar.get(SCANNER[0])), {*SCANNER}).intersection_update(sidecar)
    facts = []
    distortions = {fit.run.name: _distortion(fit) for fit in fits}
    for fit, sidecar in zip(fits, metadata, strict=True):
        known = figures.get(fit.run.name, {})
        own: dict[str, float | str] = {
            name: known[name] for name in ("noise", "motion", "error") if name in known
        }
        if "error" in known:  # without a noise map, it is the best estimate of the noise
            own.setdefault("noise", known["error"])
        own["protocol"] = protocol_of[fit.run.name]
        if any(distortions.values()):
            own["distortion"] = distortions[fit.run.name] or "corrected or unknown"
        if by_maker:
            fields = by_maker.get(str(sidecar.get(SCANNER[0]))) or SCANNER
            words = [
                f"{sidecar[key]}T".strip()
                if key == "MagneticFieldStrength"
                else str(sidecar[key]).strip()
                for key in SCANNER
                if key in fields and key in sidecar
            ]
            own["scanner"] = " ".join(words) or "unknown"
        facts.append(RunFacts(fit.run.name, fit.run.subject, fit.run.entities.get("ses", ""), own))
    return facts
