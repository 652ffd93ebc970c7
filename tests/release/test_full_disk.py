"""A real failure of the disk, in a child process, since HDF5 can take the interpreter down."""

import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("resource")

CHILD = """
import errno, gc, os, resource, sys
import numpyro_simba as simba

analysis, (_, most) = simba.load(sys.argv[1]), resource.getrlimit(resource.RLIMIT_FSIZE)
analysis.save("fit.nc")
before = open("fit.nc", "rb").read()
resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, most))
try:
    analysis.save("fit.nc")
except OSError as error:
    print(errno.errorcode[error.errno], error.filename)
resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))
gc.collect()
analysis.save("other.nc")
print(open("fit.nc", "rb").read() == before, simba.load("other.nc").method, *sorted(os.listdir()))
"""


@pytest.mark.slow
def test_a_failed_save_keeps_the_old_file_and_the_process(tmp_path):
    saved = Path(__file__).with_name("format_2_ward.nc")
    script = f"import sys; sys.path.insert(0, {str(saved.parents[2])!r})" + CHILD
    done = subprocess.run(
        [sys.executable, "-c", script, saved], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == ["EFBIG", "fit.nc", "True", "exact", "fit.nc", "other.nc"]
