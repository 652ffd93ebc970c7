"""Run Python inside this project's own environment, making it first if need be.

    python run.py examples/quickstart.py
    python run.py -m pytest

It needs only Python 3.11 or later. The environment is .venv-3.N beside this file.
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

if sys.version_info[:2] < (3, 11):  # noqa: UP036
    sys.exit(f"numpyro_simba needs Python 3.11 or later, and this is {sys.version.split()[0]}.")

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / f".venv-3.{sys.version_info.minor}"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
# A copy of the requirements that were installed. It is written last, so a failed install is redone.
STAMP = ENVIRONMENT / "installed.toml"

wanted = (ROOT / "pyproject.toml").read_bytes()
if not STAMP.exists() or STAMP.read_bytes() != wanted:
    print(f"Installing into {ENVIRONMENT.name} ...", file=sys.stderr)
    venv.create(ENVIRONMENT, with_pip=True)
    install = [PYTHON, "-m", "pip", "install", "--quiet", "--no-compile", "--editable", ".[test]"]
    subprocess.run(install, cwd=ROOT, check=True)
    STAMP.write_bytes(wanted)
sys.exit(subprocess.run([PYTHON, *sys.argv[1:]], check=False).returncode)
