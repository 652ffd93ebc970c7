"""Time `read_panel` on CSV files of 100,000 and 1,000,000 rows. Linear cost gives a ratio of 10."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from numpyro_simba.data import read_panel

NUM_VISITS = 20
NUM_REPEATS = 3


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


def main() -> None:
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "tests.csv"
        for num_rows in (100_000, 1_000_000):
            write_table(path, num_rows)
            seconds.append(min(load_seconds(path) for _ in range(NUM_REPEATS)))
            print(f"{num_rows:>9,} rows: {seconds[-1]:.2f} s (best of {NUM_REPEATS})")
    print(f"ratio: {seconds[1] / seconds[0]:.1f}")


if __name__ == "__main__":
    main()
