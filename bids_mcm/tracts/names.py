"""What a tract's name tells: its words, its side and its partner, and the anatomy at its ends."""

import re
from collections.abc import Sequence

import numpy as np

from bids_mcm.utils.arrays import Array

WHOLE = "AllWhiteMatter"
_SIDES = {"L": "left ", "R": "right ", "": ""}
# The side in ArcuateFasciculusL and CingulumL_Parolfactory; and in AF_left, lh.cst or Left Arcuate.
_ATLAS_SIDE = re.compile(r"(?<=[a-zIVX])([LR])(?=_|$)")
_SIDE_AS_WORD = re.compile(r"(?:^|[-_. ])(left|right|lh|rh|l|r)(?=[-_. ]|$)", re.IGNORECASE)

_X, _Y, _Z = range(3)
_PLAIN_ENDS = (("left", "right"), ("posterior", "anterior"), ("inferior", "superior"))
# For the HCP-1065 atlas: a world axis, the end that lies lower along it, and the other end.
_ENDS = {
    "AcousticRadiation": (_Z, "thalamic", "cortical"),
    "AnsaLenticularis": (_Y, "thalamic", "pallidal"),
    "AnsaSubthalamica": (_Y, "subthalamic", "pallidal"),
    "AnteriorCommissure_Frontal": (_X, "left frontal", "right frontal"),
    "AnteriorCommissure_Occipital": (_X, "left occipital", "right occipital"),
    "AnteriorCommissure_Temporal": (_X, "left temporal", "right temporal"),
    "ArcuateFasciculus": (_Y, "temporal", "frontal"),
    "Cerebellum": (_Y, "medial cerebellar", "lateral cerebellar"),
    "Cingulum_FrontalParahippocampal": (_Y, "parahippocampal", "frontal"),
    "Cingulum_FrontalParietal": (_Y, "parietal", "frontal"),
    "Cingulum_Parahippocampal": (_Y, "posterior parahippocampal", "entorhinal"),
    "Cingulum_ParahippocampalParietal": (_Y, "parietal", "parahippocampal"),
    "Cingulum_Parolfactory": (_Y, "mid-cingulate", "subcallosal"),
    "Cingulum_SuperiorLongitudinalFasciculus1": (_Y, "parietal", "frontal"),
    "CNII": (_Y, "thalamic", "chiasmal"),
    "CNIII": (_Y, "brainstem", "peripheral"),
    "CNV": (_Y, "brainstem", "peripheral"),
    "CNVII": (_Y, "brainstem", "peripheral"),
    "CNVIII": (_Y, "brainstem", "peripheral"),
    "CorpusCallosum_Body": (_X, "left frontoparietal", "right frontoparietal"),
    "CorpusCallosum_ForcepsMajor": (_X, "left occipital", "right occipital"),
    "CorpusCallosum_ForcepsMinor": (_X, "left frontal", "right frontal"),
    "CorpusCallosum_Tapetum": (_X, "left temporal", "right temporal"),
    "CorticobulbarTract": (_Z, "brainstem", "cortical"),
    "CorticopontineTract_Frontal": (_Z, "pontine", "frontal"),
    "CorticopontineTract_Occipital": (_Z, "pontine", "occipital"),
    "CorticopontineTract_Parietal": (_Z, "pontine", "parietal"),
    "CorticospinalTract": (_Z, "brainstem", "cortical"),
    "CorticostriatalTract_Anterior": (_Y, "striatal", "frontal"),
    "CorticostriatalTract_Posterior": (_Y, "occipital", "striatal"),
    "CorticostriatalTract_Superior": (_Z, "striatal", "frontal"),
    "DentatorubrothalamicTract-lr": (_Z, "cerebellar", "cortical"),
    "DentatorubrothalamicTract-rl": (_Z, "cerebellar", "cortical"),
    "ExtremeCapsule": (_Z, "insular", "parietal"),
    "FasciculusLenticularis": (_Y, "thalamic", "pallidal"),
    "FasciculusSubthalamicus": (_Y, "subthalamic", "pallidal"),
    "Fornix": (_Y, "hippocampal", "hypothalamic"),
    "FrontalAslantTract": (_Z, "inferior frontal", "superior frontal"),
    "HippocampusAlveus": (_Y, "posterior hippocampal", "anterior hippocampal"),
    "InferiorCerebellarPeduncle": (_Y, "cerebellar", "medullary"),
    "InferiorFrontoOccipitalFasciculus": (_Y, "occipital", "frontal"),
    "InferiorLongitudinalFasciculus": (_Y, "occipital", "temporal"),
    "MedialForebrainBundle": (_Z, "brainstem", "hypothalamic"),
    "MedialLemniscus": (_Z, "brainstem", "cortical"),
    "MiddleCerebellarPeduncle": (_Y, "cerebellar", "pontine"),
    "MiddleLongitudinalFasciculus": (_Y, "parietal", "temporal"),
    "NonDecussatingDentatorubrothalamicTract": (_Z, "cerebellar", "cortical"),
    "OpticRadiation": (_Y, "occipital", "thalamic"),
    "ParietalAslantTract": (_Z, "temporal", "parietal"),
    "ReticularTract": (_Z, "brainstem", "frontal"),
    "SuperiorCerebellarPeduncle": (_Y, "cerebellar", "midbrain"),
    "SuperiorLongitudinalFasciculus_2": (_Y, "parietal", "frontal"),
    "SuperiorLongitudinalFasciculus_3": (_Y, "parietal", "frontal"),
    "ThalamicRadiation_Anterior": (_Y, "thalamic", "frontal"),
    "ThalamicRadiation_Posterior": (_Y, "parieto-occipital", "thalamic"),
    "ThalamicRadiation_Superior": (_Z, "thalamic", "frontoparietal"),
    "UncinateFasciculus": (_Z, "temporal", "frontal"),
    "Vermis": (_X, "left cerebellar", "right cerebellar"),
    "VerticalOccipitalFasciculus": (_Z, "ventral occipital", "dorsal occipital"),
}


def split_side(name: str) -> tuple[str, str]:
    """The name without its side, and "L", "R" or "".

    >>> split_side("CingulumL_Parolfactory"), split_side("AF_right")
    (('Cingulum_Parolfactory', 'L'), ('AF', 'R'))
    """
    match = _SIDE_AS_WORD.search(name) or _ATLAS_SIDE.search(name)
    if not match:
        return name, ""
    rest = name[: match.start()] + name[match.end() :]
    return rest.strip("-_. ") or name, match[1][0].upper()


def paired(names: Sequence[str]) -> dict[str, tuple[int, int]]:
    """Map the name of each pair of tracts to the indices of its left and its right tract."""
    index = {split_side(name): number for number, name in enumerate(names)}
    return {
        pair: (left, index[pair, "R"])
        for (pair, side), left in index.items()
        if side == "L" and (pair, "R") in index
    }


def ends_of(name: str, core: Array) -> tuple[str, str]:
    """Words for the first and the last node of a tract whose nodes lie at `core`, in world mm."""
    way = core[-1] - core[0]
    longest = int(np.abs(way).argmax())
    axis, low, high = _ENDS.get(split_side(name)[0], (longest, *_PLAIN_ENDS[longest]))
    return (low, high) if way[axis] > 0 else (high, low)


def spelled_out(name: str) -> str:
    """An atlas's name in words: CingulumL_FrontalParietal is the left cingulum (frontal
    parietal).
    """
    if name == WHOLE:
        return "all white matter"
    if re.fullmatch("[A-Z][a-z]+", name):  # one word needs no spelling out
        return name
    whole, _, part = name.partition("_")
    if nerve := re.fullmatch("CN([IVX]+)([LR])", whole):
        return f"{_SIDES[nerve[2]]}cranial nerve {nerve[1]}"
    match = re.fullmatch(r"((?:[A-Z][a-z]+)+)([LR]?)(?:-(lr|rl))?", whole)
    if not match or not re.fullmatch(r"\w*", part):
        return name
    words = _SIDES[match[2]] + _split_words(match[1])
    detail = _split_words(part) or {"lr": "left to right", "rl": "right to left"}.get(match[3])
    return f"{words} ({detail})" if detail else words


def _split_words(text: str) -> str:
    return " ".join(re.findall(r"[A-Z]?[a-z]+|\d+|[A-Z]+", text)).lower()


def the(tract: str) -> str:
    """Return a tract's name in words, with "the" in front if it could be spelled out."""
    words = spelled_out(tract)
    return words if tract in (WHOLE, words) else f"the {words}"
