"""The main benchmark: accuracy, coverage and time on studies drawn at random.

It compares the checkout with a git revision, seed by seed. Develop on ``--start`` below 100,000,
which only prints the tables. Those from 100,000 up are the ones that the docs report.
"""

from __future__ import annotations

import subprocess
import sys
import tarfile
from io import BytesIO
from typing import Any

import pandas as pd

from benchmarks import lottery_scores, lottery_tables, records

REPORTED, RELEASE = 100_000, "be40b30"
ALL_SIZES = 200, 50_000
# Further studies, of which only the confounded are fitted: their first seed's offset, and sizes.
MORE_CONFOUNDED = {1000: (200, 2999), 2000: (3000, 10_000)}
MORE_PER_STUDY = 0.6


def cases(start: int, count: int) -> list[dict[str, int]]:
    ranges = [(range(start, start + count), ALL_SIZES)]
    for offset, sizes in MORE_CONFOUNDED.items():
        ranges.append((range(start + offset, start + offset + int(MORE_PER_STUDY * count)), sizes))
    return [{"seed": s, "least": low, "most": high} for seeds, (low, high) in ranges for s in seeds]


def _measure(seed: int, least: int, most: int) -> dict[str, Any]:
    study, is_main = lottery_scores.draw(seed, least, most), (least, most) == ALL_SIZES
    if not is_main and not study.traits["pull"]:
        return {}
    return lottery_scores.score_study(study)


def _measure_peers(seed: int) -> dict[str, Any]:
    return lottery_scores.score_peers(lottery_scores.draw(seed, *ALL_SIZES), seed)


def measure_peers(start: int, count: int, jobs: int) -> pd.DataFrame:
    """On the main studies. Their results are stored apart, and so serve every version of ours."""
    wanted = [{"seed": seed} for seed in range(start, start + count)]
    found = records.collect("lottery-peers", _measure_peers, wanted, jobs).set_index("seed")
    return found.loc[range(start, start + count)]


def measure(label: str, start: int, count: int, jobs: int) -> pd.DataFrame:
    """Score the version that this process imports."""
    wanted = cases(start, count)
    found = records.collect(f"lottery-{label}", _measure, wanted, jobs).dropna(subset="rmse")
    return found[found["seed"].isin([case["seed"] for case in wanted])].set_index("seed")


def measure_revision(revision: str, start: int, count: int, jobs: int) -> pd.DataFrame:
    """Score a revision's package, in a process that imports it in place of the checkout's."""
    folder = records.RESULTS / "versions" / revision
    if not folder.exists():
        command = ["git", "-C", str(records.ROOT), "archive", revision, "econml_krrcate"]
        with tarfile.open(fileobj=BytesIO(subprocess.check_output(command))) as archive:
            archive.extractall(folder, filter="data")
    script = (
        f"import sys; sys.path.insert(0, {str(folder)!r}); from benchmarks.lottery import measure; "
        f"measure({revision!r}, {start}, {count}, {jobs})"
    )
    subprocess.run([sys.executable, "-c", script], cwd=records.ROOT, check=True)
    return measure(revision, start, count, jobs)


def main() -> None:
    parser = records.make_parser(__doc__, draws=150)
    parser.add_argument("--start", type=int, default=REPORTED, help="the first seed")
    parser.add_argument("--against", default=RELEASE, help="a commit; by default release 0.3.0")
    options = parser.parse_args()
    run = options.start, options.draws, options.jobs
    old, new = measure_revision(options.against, *run), measure("checkout", *run)
    peers, publishes = measure_peers(*run), options.start == REPORTED and options.against == RELEASE
    lottery_tables.report(new.join(peers), old.join(peers), publishes)


if __name__ == "__main__":
    main()
