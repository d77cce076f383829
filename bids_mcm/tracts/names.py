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

# The usual names of those HCP-1065 tracts that do not read well word by word.
_USUAL_NAMES = {
    "AnteriorCommissure_Frontal": "anterior commissure (frontal part)",
    "AnteriorCommissure_Occipital": "anterior commissure (occipital part)",
    "AnteriorCommissure_Temporal": "anterior commissure (temporal part)",
    "Cerebellum": "cerebellum",
    "Cingulum_FrontalParahippocampal": "fronto-parahippocampal cingulum",
    "Cingulum_FrontalParietal": "fronto-parietal cingulum",
    "Cingulum_Parahippocampal": "parahippocampal cingulum",
    "Cingulum_ParahippocampalParietal": "parahippocampal-parietal cingulum",
    "Cingulum_Parolfactory": "parolfactory cingulum",
    "Cingulum_SuperiorLongitudinalFasciculus1": "superior longitudinal fasciculus I",
    **{f"CN{number}": f"cranial nerve {number}" for number in ("II", "III", "V", "VII", "VIII")},
    "CorpusCallosum_Body": "body of the corpus callosum",
    "CorpusCallosum_ForcepsMajor": "forceps major",
    "CorpusCallosum_ForcepsMinor": "forceps minor",
    "CorpusCallosum_Tapetum": "tapetum",
    "CorticopontineTract_Frontal": "frontal corticopontine tract",
    "CorticopontineTract_Occipital": "occipital corticopontine tract",
    "CorticopontineTract_Parietal": "parietal corticopontine tract",
    "CorticostriatalTract_Anterior": "anterior corticostriatal tract",
    "CorticostriatalTract_Posterior": "posterior corticostriatal tract",
    "CorticostriatalTract_Superior": "superior corticostriatal tract",
    "Fornix": "fornix",
    "HippocampusAlveus": "alveus of the hippocampus",
    "InferiorFrontoOccipitalFasciculus": "inferior fronto-occipital fasciculus",
    "NonDecussatingDentatorubrothalamicTract": "non-decussating dentatorubrothalamic tract",
    "SuperiorLongitudinalFasciculus_2": "superior longitudinal fasciculus II",
    "SuperiorLongitudinalFasciculus_3": "superior longitudinal fasciculus III",
    "ThalamicRadiation_Anterior": "anterior thalamic radiation",
    "ThalamicRadiation_Posterior": "posterior thalamic radiation",
    "ThalamicRadiation_Superior": "superior thalamic radiation",
    "Vermis": "cerebellar vermis",
}
# A key without an underscore holds for all parts of that tract.
_ABBREVIATIONS = {
    "AcousticRadiation": "AR",
    "AnsaLenticularis": "AL",
    "AnteriorCommissure": "AC CA",
    "ArcuateFasciculus": "AF ARC",
    "Cingulum": "CG CB CING",
    "Cingulum_FrontalParietal": "CGC",
    "Cingulum_Parahippocampal": "CGH",
    "Cingulum_SuperiorLongitudinalFasciculus1": "SLF SLF1 SLFI 1 I",
    "CorpusCallosum": "CC",
    "CorpusCallosum_ForcepsMajor": "FMA FMAJ",
    "CorpusCallosum_ForcepsMinor": "FMI FMIN",
    "CorticobulbarTract": "CBT",
    "CorticopontineTract": "CPT",
    "CorticopontineTract_Frontal": "FPT",
    "CorticopontineTract_Occipital": "OPT",
    "CorticopontineTract_Parietal": "PPT",
    "CorticospinalTract": "CST",
    "DentatorubrothalamicTract-lr": "DRT DRTT",
    "DentatorubrothalamicTract-rl": "DRT DRTT",
    "ExtremeCapsule": "EMC",
    "Fornix": "FX",
    "FrontalAslantTract": "FAT",
    "InferiorCerebellarPeduncle": "ICP",
    "InferiorFrontoOccipitalFasciculus": "IFOF IFO",
    "InferiorLongitudinalFasciculus": "ILF",
    "MedialForebrainBundle": "MFB",
    "MedialLemniscus": "ML",
    "MiddleCerebellarPeduncle": "MCP",
    "MiddleLongitudinalFasciculus": "MDLF MLF",
    "NonDecussatingDentatorubrothalamicTract": "DRT DRTT NDDRTT",
    "OpticRadiation": "OR",
    "ParietalAslantTract": "PAT",
    "ReticularTract": "RT",
    "SuperiorCerebellarPeduncle": "SCP",
    "SuperiorLongitudinalFasciculus_2": "SLF SLF2 SLFII 2 II",
    "SuperiorLongitudinalFasciculus_3": "SLF SLF3 SLFIII 3 III",
    "ThalamicRadiation_Anterior": "ATR",
    "ThalamicRadiation_Posterior": "PTR",
    "ThalamicRadiation_Superior": "STR",
    "UncinateFasciculus": "UF UNC",
    "VerticalOccipitalFasciculus": "VOF",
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
    """Find the tracts that occur on both sides of the brain.

    The result maps each such name without its side, such as "Fornix" for "FornixL" and "FornixR",
    to the indices in `names` of the left and of the right tract.
    """
    index = {split_side(name): number for number, name in enumerate(names)}
    return {
        pair: (left, index[pair, "R"])
        for (pair, side), left in index.items()
        if side == "L" and (pair, "R") in index
    }


def ends_of(name: str, core: Array) -> tuple[str, str]:
    """Name the two ends of a tract in anatomical words, such as "frontal" and "temporal".

    Parameters
    ----------
    name : str
        The tract's name in the tables. An unknown tract gets plain directions, such as "anterior".
    core : ndarray, shape (nodes, 3)
        The world coordinates (RAS+, mm) of the nodes along the tract's centre line.

    Returns
    -------
    tuple of str
        The words for the first node and for the last.
    """
    way = core[-1] - core[0]
    longest = int(np.abs(way).argmax())
    axis, low, high = _ENDS.get(split_side(name)[0], (longest, *_PLAIN_ENDS[longest]))
    return (low, high) if way[axis] > 0 else (high, low)


def spelled_out(name: str) -> str:
    """Spell a tract's name from the tables as a paper would. An unknown name stays as it is.

    >>> spelled_out("InferiorFrontoOccipitalFasciculusL")
    'left inferior fronto-occipital fasciculus'
    """
    tract, side = split_side(name)
    return _SIDES[side] + _USUAL_NAMES[tract] if tract in _USUAL_NAMES else word_by_word(name)


def abbreviations(name: str) -> list[str]:
    """List the usual abbreviations of a tract, and the letter of its side.

    >>> abbreviations("CorticospinalTractL")
    ['CST', 'L']
    """
    tract, side = split_side(name)
    keys = dict.fromkeys([tract.partition("_")[0], tract])
    return " ".join([*(_ABBREVIATIONS.get(key, "") for key in keys), side]).split()


def word_by_word(name: str) -> str:
    """Split a tract's name from the tables into words, in their own order.

    Options accept this spelling beside the usual one, because earlier releases printed it.

    >>> word_by_word("CingulumL_FrontalParietal")
    'left cingulum (frontal parietal)'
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
    """Split a CamelCase name into lower-case words that are separated by spaces."""
    return " ".join(re.findall(r"[A-Z]?[a-z]+|\d+|[A-Z]+", text)).lower()


def the(tract: str) -> str:
    """Spell out a tract's name for use in a sentence, such as "the left fornix" for "FornixL".

    A name that cannot be spelled out, and that of all white matter, get no article.
    """
    words = spelled_out(tract)
    return words if tract in (WHOLE, words) else f"the {words}"
