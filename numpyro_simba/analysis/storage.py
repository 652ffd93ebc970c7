"""The file of an `Analysis`: ArviZ's groups, and one of our own that holds arrays and JSON.

Every released format must go on opening: add a migration in `read` when `FORMAT` changes.
"""

import json
import os
import shutil
import uuid
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from numpyro_simba.analysis.findings import Findings
from numpyro_simba.analysis.identity import Identity
from numpyro_simba.answers.drawn_paths import DrawnPaths
from numpyro_simba.export.arviz_data import without_slashes
from numpyro_simba.godambe.intervals import Description
from numpyro_simba.godambe.region import Region

FORMAT = 1
_GROUP = "numpyro_simba"


class Contents(NamedTuple):
    findings: Findings
    identity: Identity
    seed: int
    drawn: DrawnPaths | None
    groups: dict[str, xr.Dataset]


def write(path: str | os.PathLike[str], contents: Contents) -> None:
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder: give a file's name, such as 'analysis.nc'.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder of {path} does not exist: make it first.")
    groups = {name: without_slashes(each) for name, each in contents.groups.items()}
    groups[_GROUP] = _own_group(contents)
    encoding = {
        f"/{name}": {
            variable: {"zlib": True, "complevel": 3, "fletcher32": True}
            for variable, array in group.data_vars.items()
            if array.ndim and array.size and array.dtype.kind in "iuf"
        }
        for name, group in groups.items()
    }
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        xr.DataTree.from_dict(groups).to_netcdf(partial, engine="h5netcdf", encoding=encoding)
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> Contents:
    source = Path(path).expanduser()
    with source.open("rb") as file:
        try:
            with xr.open_datatree(file, engine="h5netcdf") as tree:
                groups = {
                    str(name): node.to_dataset().load() for name, node in tree.children.items()
                }
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            raise _damaged(path, error) from error
    if (own := groups.pop(_GROUP, None)) is None:
        raise ValueError(
            f"{path} was not written by Analysis.save. If it came from to_arviz, open it with "
            "arviz.from_netcdf."
        )
    try:
        if (version := int(own.attrs["format_version"])) <= FORMAT:
            return _contents(own, groups)
    except (KeyError, TypeError, ValueError) as error:
        raise _damaged(path, error) from error
    raise ValueError(
        f"{path} has format version {version}, which is newer than the {FORMAT} that this "
        "numpyro_simba reads. Upgrade numpyro_simba."
    )


def _damaged(path: Any, error: Exception) -> ValueError:
    return ValueError(
        f"{path} is truncated or damaged, or is not a file of Analysis.save ({str(error)[:120]}). "
        "Copy it again, or save the analysis anew."
    )


def _own_group(contents: Contents) -> xr.Dataset:
    findings, identity, drawn = contents.findings, contents.identity, contents.drawn
    arrays = {name: getattr(findings, name) for name in ("levels", "centre", "z")}
    arrays |= {"terms": identity.terms, "bounds": identity.bounds}
    # Sites are numbered, since netCDF does not take every name.
    for i, site in enumerate(findings.sites.values()):
        arrays |= {f"site_{i}_{field}": values for field, values in site._asdict().items()}
    arrays |= {f"stat_{name}": values for name, values in findings.stats.items()}
    if findings.region is not None:
        arrays["whitening"] = findings.region.whitening
    if drawn is not None:
        arrays |= {"paths_z": drawn.z} | {f"paths_{i}": x for i, x in enumerate(drawn.paths)}
    words = ("method", "reason", "doubts", "parameters", "columns")
    text = {name: getattr(findings, name) for name in words} | {
        "sites": list(findings.sites),
        "stats": list(findings.stats),
        "num_datasets": None if findings.region is None else findings.region.num_datasets,
        "names": identity.names,
        "digests": identity.digests,
        "seed": contents.seed,
        "shapes": {name: np.shape(values) for name, values in arrays.items()},
    }
    arrays["json"] = np.frombuffer(json.dumps(text).encode(), np.uint8)
    flat = {k: (f"{k}_entry", np.ravel(x)) for k, x in arrays.items() if np.size(x)}
    return xr.Dataset(flat, attrs={"format_version": FORMAT})


def _contents(own: xr.Dataset, groups: dict[str, xr.Dataset]) -> Contents:
    text = json.loads(own["json"].to_numpy().tobytes())
    arrays = {
        name: own[name].to_numpy().reshape(shape) if all(shape) else np.zeros(shape)
        for name, shape in text["shapes"].items()
    }
    region = drawn = None
    if "whitening" in arrays:
        region = Region(arrays["centre"], arrays["whitening"], text["num_datasets"])
    if "paths_z" in arrays:
        paths = tuple(arrays[f"paths_{i}"] for i in range(len(text["digests"])))
        drawn = DrawnPaths(arrays["paths_z"], paths)
    findings = Findings(
        method=text["method"],
        reason=text["reason"],
        doubts=tuple(text["doubts"]),
        levels=arrays["levels"],
        sites={
            name: Description(*(arrays[f"site_{i}_{field}"] for field in Description._fields))
            for i, name in enumerate(text["sites"])
        },
        parameters=tuple(text["parameters"]),
        columns=text["columns"],
        centre=arrays["centre"],
        z=arrays["z"],
        stats={name: arrays[f"stat_{name}"] for name in text["stats"]},
        region=region,
    )
    identity = Identity(text["names"], text["digests"], arrays["terms"], arrays["bounds"])
    return Contents(findings, identity, text["seed"], drawn, groups)
