"""The main benchmark: accuracy, coverage and time on studies drawn at random.

It compares the checkout with a git revision, seed by seed. Develop on ``--start`` below 100,000,
which only prints the tables. Those from 100,000 up are the ones that the docs report.
"""

from __future__ import annotations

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


def main() -> None:
    parser = records.make_parser(__doc__, draws=150)
    parser.add_argument("--start", type=int, default=REPORTED, help="the first seed")
    parser.add_argument("--against", default=RELEASE, help="a commit; by default release 0.3.0")
    options = parser.parse_args()
    run = options.start, options.draws, options.jobs
    old = records.measure_revision(options.against, "benchmarks.lottery", *run)
    new = measure("checkout", *run)
    peers, publishes = measure_peers(*run), options.start == REPORTED and options.against == RELEASE
    lottery_tables.report(new.join(peers), old.join(peers), publishes)


if __name__ == "__main__":
    main()
