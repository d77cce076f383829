"""How many fibre bundles cross in each voxel, in which directions, and how sure is that?"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bids_mcm.api.fitting import Fit, Scheme, fit, rank_models
    from bids_mcm.api.loading import load
    from bids_mcm.api.statistics import test
    from bids_mcm.api.study import Study
    from bids_mcm.fitting.ranking.result import Ranking

__version__ = "0.5.0"
__all__ = ["Fit", "Ranking", "Scheme", "Study", "__version__", "fit", "load", "rank_models", "test"]
_MODULES = {"Study": "study", "load": "loading", "test": "statistics"}


def __getattr__(name: str) -> Any:
    """Import a public name only when it is first used, so that `--help` is quick."""
    if name in __all__:
        return getattr(import_module(f"bids_mcm.api.{_MODULES.get(name, 'fitting')}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
