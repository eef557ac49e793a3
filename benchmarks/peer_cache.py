"""The peers' untimed runs, kept on disk, since no change to our solver can alter them."""

import hashlib
import json
from importlib.metadata import version
from pathlib import Path

from .judge import Quality
from .problem import CACHE
from .score import Run
from .series import Series
from .solvers import PEERS

FOLDER = CACHE / "peers"


def holds(series: Series) -> bool:
    """Never a timed series, since times compare only within one run."""
    return series.solver in PEERS and not series.is_timed


def recall(series: Series) -> dict[str, Run]:
    """By problem."""
    path = _path(series)
    lines = path.read_text().splitlines() if path and path.exists() else []
    runs = (Run(*json.loads(line)) for line in lines)
    return {run.problem: run._replace(quality=Quality(*run.quality)) for run in runs}


def keep(series: Series, run: Run) -> None:
    """One line a run, so that an interrupted series loses nothing."""
    if path := _path(series):
        FOLDER.mkdir(parents=True, exist_ok=True)
        with path.open("a") as file:
            print(json.dumps(run), file=file)


def _path(series: Series) -> Path | None:
    if not holds(series):
        return None
    versions = [version(package) for package in (PEERS[series.solver], "numpy", "scipy")]
    settings = json.dumps([series.variation._asdict(), float(series.seconds), versions])
    return FOLDER / f"{series.solver}-{hashlib.sha256(settings.encode()).hexdigest()[:12]}.jsonl"
