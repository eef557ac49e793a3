"""Measure tables and write them into the manual: python -m benchmarks [table ...]"""

import argparse
import multiprocessing
import re
import sys
import time
from pathlib import Path

from .environment import set_environment

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "docs/benchmarks.md", ROOT / "benchmarks/README.md"]
# Each is a function in `figures`. Autodiff is last, since no process may fork after JAX has run.
TABLES = (
    "solvers",
    "variations",
    "collocation",
    "loops",
    "fits",
    "batches",
    "coverage",
    "large",
    "scale",
    "everyday",
    "many_starts",
    "papers",
    "ledger",
    "ablation",
    "autodiff",
)
ON_REQUEST = ("peers",)  # It only does ahead of time what the tables would do.
WITH_THREADS = ("large", "scale", "everyday", "autodiff")  # These solve one problem at a time.


def write(figures: dict[str, str]) -> None:
    """Each figure replaces what stands between a page's two comments of its name."""
    for name, figure in figures.items():
        place = re.compile(rf"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- /{name} -->)")
        (page,) = (page for page in PAGES if place.search(page.read_text(encoding="utf-8")))
        before, after = place.split(page.read_text(encoding="utf-8"))
        page.write_text(f"{before}{figure}\n{after}", encoding="utf-8")


def measure(name: str) -> None:
    set_environment(one_thread=name not in WITH_THREADS)
    from . import figures, tables

    measured = getattr(figures, name)()
    print(*measured.values(), sep="\n\n")
    write(measured | {"machine": tables.machine()})


def main() -> None:
    known = (*ON_REQUEST, *TABLES)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="table", help=", ".join(known))
    chosen, failed = parser.parse_args().tables or TABLES, []
    if unknown := set(chosen) - set(known):
        parser.error(f"no table {', '.join(sorted(unknown))}: choose from {', '.join(known)}")
    for name in (name for name in known if name in chosen):
        # A process for each, which loads BLAS with that table's thread count.
        process = multiprocessing.get_context("fork").Process(target=measure, args=(name,))
        start = time.perf_counter()
        process.start()
        process.join()
        print(f"== {name}: {time.perf_counter() - start:.0f} s\n", flush=True)
        if process.exitcode:
            failed.append(name)
    if failed:
        sys.exit(f"Not measured, and so left as they were: {', '.join(failed)}")


if __name__ == "__main__":
    main()
