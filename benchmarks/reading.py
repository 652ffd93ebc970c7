"""Time the readers on CSV files.

`read_panel` on 100,000 and 1,000,000 rows, where linear cost gives a ratio of 10; then the tests
and the stays of a hospital with 20,000 admissions over 730 days.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from numpyro_simba.data import read_panel, read_stays

NUM_VISITS = 20
NUM_REPEATS = 3
NUM_ADMISSIONS, NUM_DAYS = 20_000, 730


def write_table(path: Path, num_rows: int) -> None:
    """Shuffled weekly visits, with text ids, day-first dates, words for results and covariates."""
    rng = np.random.default_rng(0)
    person, visit = np.divmod(rng.permutation(num_rows), NUM_VISITS)
    dates = pd.date_range("2021-01-04", periods=NUM_VISITS, freq="7D").strftime("%d/%m/%Y")
    table = {
        "id": [f"P{number:06d}" for number in person],
        "date": dates[visit],
        "result": rng.choice(["Positive", "Negative", ""], num_rows),
        "household": person // 4,
        "age": rng.uniform(0, 90, num_rows // NUM_VISITS).round(1)[person],
    }
    pd.DataFrame(table).to_csv(path, index=False)


def load_seconds(path: Path) -> float:
    started = time.perf_counter()
    read_panel(path, individual="id", time="date", value="result", step=7)
    return time.perf_counter() - started


def write_hospital(folder: Path) -> None:
    """Stays of about a week. Half of the patients are tested, on admission and on discharge."""
    rng = np.random.default_rng(0)
    days = pd.date_range("2021-01-01", periods=NUM_DAYS).strftime("%d/%m/%Y")
    admitted = rng.integers(NUM_DAYS, size=NUM_ADMISSIONS)
    discharged = np.minimum(admitted + rng.geometric(1 / 7, NUM_ADMISSIONS), NUM_DAYS - 1)
    stays = pd.DataFrame(
        {
            "id": [f"P{number}" for number in range(NUM_ADMISSIONS)],
            "admitted": days[admitted],
            "discharged": days[discharged],
            "ward": rng.choice(list("ABCDEFGH"), NUM_ADMISSIONS),
        }
    )
    stays.to_csv(folder / "stays.csv", index=False)
    tests = stays[::2].melt("id", ["admitted", "discharged"], value_name="date")
    tests[["id", "date"]].assign(result="negative").to_csv(folder / "tests.csv", index=False)


def hospital_seconds(folder: Path) -> float:
    started = time.perf_counter()
    panel = read_panel(folder / "tests.csv", individual="id", time="date", value="result", step=1)
    read_stays(
        folder / "stays.csv", panel, admitted="admitted", discharged="discharged", group="ward"
    )
    return time.perf_counter() - started


def main() -> None:
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "tests.csv"
        for num_rows in (100_000, 1_000_000):
            write_table(path, num_rows)
            seconds.append(min(load_seconds(path) for _ in range(NUM_REPEATS)))
            print(f"{num_rows:>9,} rows: {seconds[-1]:.2f} s (best of {NUM_REPEATS})")
        print(f"ratio: {seconds[1] / seconds[0]:.1f}")
        write_hospital(Path(folder))
        best = min(hospital_seconds(Path(folder)) for _ in range(NUM_REPEATS))
        print(f"{NUM_ADMISSIONS:,} admissions over {NUM_DAYS} days: {best:.2f} s")


if __name__ == "__main__":
    main()
