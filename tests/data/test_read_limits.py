"""Small files that unpack to huge tables are refused, in a child process with little memory."""

import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from pyarrow import parquet

from numpyro_simba.data.files.loading import ReadOptions, load_tables

CHILD = """
import resource, sys
sys.path.insert(0, sys.argv[1])
from numpyro_simba import read_panel

resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
for path, max_cells in zip(sys.argv[2::2], sys.argv[3::2]):
    try:
        read_panel(path, individual="id", time="time", value="result", max_cells=int(max_cells))
    except (ValueError, MemoryError) as error:
        print(type(error).__name__, error)
"""


def write_repeated(path, table, count):
    if path.suffix == ".parquet":
        writer = parquet.ParquetWriter(path, table.schema, compression="zstd", store_schema=False)
    else:
        writer = pa.ipc.new_file(
            path, table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")
        )
    with writer:
        for _ in range(count):
            writer.write_table(table)


def workbook(num_rows):
    book = openpyxl.Workbook()
    for row in [["id", "time", "result"], *([n, 0, n % 2] for n in range(num_rows))]:
        book.active.append(row)
    return book


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on memory")
def test_files_that_unpack_to_too_much_are_refused(tmp_path):
    ones = pa.table(dict.fromkeys(("id", "time", "result"), np.ones(10**6, np.int8)))
    write_repeated(tmp_path / "rows.parquet", ones, 20)
    write_repeated(tmp_path / "rows.feather", ones, 20)
    note = pa.DictionaryArray.from_arrays(np.zeros(10**6, np.int8), ["x" * 20_000])
    write_repeated(tmp_path / "text.parquet", ones.append_column("note", note), 1)
    book = workbook(1000)
    book.active["XFD1"] = "note"
    book.save(tmp_path / "wide.xlsx")
    workbook(1).save(tmp_path / "padded.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "padded.xlsx", "a", zipfile.ZIP_DEFLATED, True, 1) as archive,
        archive.open("xl/worksheets/sheet2.xml", "w") as sheet,
    ):
        for _ in range(170):
            sheet.write(b" " * 10**6)

    names = ["rows.parquet", "rows.feather", "text.parquet", "wide.xlsx", "padded.xlsx"]
    arguments = [each for name in names for each in (name, "1000")] + [names[0], str(10**9)]
    command = [sys.executable, "-c", CHILD, Path(__file__).parents[2], *arguments]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    *by_cells, by_memory = done.stdout.splitlines()
    for name, line in zip(names, by_cells, strict=True):
        assert line.startswith(f"ValueError {name}")
        assert "max_cells=1,000" in line
    assert by_memory.startswith("MemoryError rows.parquet is 240 MB")


def test_formatting_far_from_the_data_adds_no_cells(read, tmp_path):
    book = workbook(4)
    for cell in ("XFD1", "XFD3", "B20000"):
        book.active[cell].font = openpyxl.styles.Font(bold=True)
    book.save(path := tmp_path / "tests.xlsx")
    assert load_tables(path, None, ["id"], ["id"], ReadOptions())[0].frame.shape == (4, 3)
    assert_array_equal(read(path), [[0, 1, 0, 1]])
