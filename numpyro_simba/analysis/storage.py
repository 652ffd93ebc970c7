"""The file of an `Analysis`: ArviZ's groups, and one of our own that holds arrays and JSON.

Every released format must go on opening: add a migration, as in `stored_paths.py`, when `FORMAT`
changes.
"""

import json
import os
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, Int
from numpyro import handlers

from numpyro_simba._version import __version__
from numpyro_simba.analysis.estimates import Estimates
from numpyro_simba.analysis.identity import Identity
from numpyro_simba.analysis.stored_paths import StoredPaths
from numpyro_simba.export.labels import without_slashes
from numpyro_simba.godambe.intervals import Description, Region
from numpyro_simba.program.sites import HANDLERS, BoundModel
from numpyro_simba.program.space import ParameterSpace

# Format 3 added `is_by_paths`.
FORMAT = 3
_GROUP = "numpyro_simba"
# The group of a file that holds each module's weights as one vector.
MODULES = "modules"


class Contents(NamedTuple):
    """Only the exact route has paths, with their parameters `paths_z`.

    Those of format 1 are the sampler's arrays, which need the model to be read. So such a file
    keeps its `version` when it is saved again.
    """

    estimates: Estimates
    identity: Identity
    seed: int
    paths_z: Float[np.ndarray, "draws parameters"] | None
    paths: tuple[StoredPaths | Int[np.ndarray, "draws columns times"], ...]
    groups: dict[str, xr.Dataset]
    version: int = FORMAT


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
    # In memory: after a failed write to disk, HDF5 takes the process down with it.
    image = xr.DataTree.from_dict(groups).to_netcdf(engine="h5netcdf", encoding=encoding)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(image)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:
        advice = f"{error.strerror or error}. Nothing was changed: save the analysis elsewhere"
        raise OSError(error.errno, advice, os.fspath(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> Contents:
    with Path(path).expanduser().open("rb") as file:
        try:
            # In nanoseconds, the default, there are no dates before 1678 or after 2262.
            dates = xr.coders.CFDatetimeCoder(time_unit="us")
            with xr.open_datatree(file, engine="h5netcdf", decode_times=dates) as tree:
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
            return _contents(own, groups, version)
    except (KeyError, TypeError, ValueError) as error:
        raise _damaged(path, error) from error
    raise ValueError(
        f"{path} has format version {version}, which is newer than the {FORMAT} that numpyro_simba "
        f"{__version__} reads. Upgrade numpyro_simba: version "
        f"{own.attrs.get('package_version', 'unknown')} wrote the file."
    )


def _damaged(path: str | os.PathLike[str], error: Exception) -> ValueError:
    return ValueError(
        f"{path} is truncated or damaged, or is not a file of Analysis.save ({str(error)[:120]}). "
        "Copy it again, or save the analysis anew."
    )


def _own_group(contents: Contents) -> xr.Dataset:
    estimates, identity = contents.estimates, contents.identity
    arrays = {name: getattr(estimates, name) for name in ("levels", "centre", "z")}
    arrays |= {"terms": identity.terms, "bounds": identity.bounds}
    # Sites are numbered, since netCDF does not take every name.
    for i, site in enumerate(estimates.sites.values()):
        arrays |= {f"site_{i}_{field}": values for field, values in site._asdict().items()}
    arrays |= {f"stat_{name}": values for name, values in estimates.stats.items()}
    if estimates.region is not None:
        arrays["whitening"] = estimates.region.whitening
    if contents.paths_z is not None:
        arrays["paths_z"] = contents.paths_z
    for i, paths in enumerate(contents.paths):
        if isinstance(paths, StoredPaths):
            arrays |= {f"paths_{i}_{field}": values for field, values in paths._asdict().items()}
        else:
            arrays[f"paths_{i}"] = paths
    words = ("method", "reason", "doubts", "parameters", "thinning")
    text = {name: getattr(estimates, name) for name in words} | {
        "columns": estimates.diagnostics() | dict(estimates.columns),
        "sites": list(estimates.sites),
        "stats": list(estimates.stats),
        "num_datasets": None if estimates.region is None else estimates.region.num_datasets,
        "names": identity.names,
        "digests": identity.digests,
        "is_by_paths": identity.is_by_paths,
        "seed": contents.seed,
        "shapes": {name: np.shape(values) for name, values in arrays.items()},
    }
    arrays["json"] = np.frombuffer(json.dumps(text).encode(), np.uint8)
    flat = {k: (f"{k}_entry", np.ravel(x)) for k, x in arrays.items() if np.size(x)}
    versions = {"format_version": contents.version, "package_version": __version__}
    return xr.Dataset(flat, attrs=versions)


def _contents(own: xr.Dataset, groups: dict[str, xr.Dataset], version: int) -> Contents:
    text = json.loads(own["json"].to_numpy().tobytes())
    arrays = {
        name: own[name].to_numpy().reshape(shape) if all(shape) else np.zeros(shape)
        for name, shape in text["shapes"].items()
    }
    region = None
    if "whitening" in arrays:
        region = Region(arrays["centre"], arrays["whitening"], text["num_datasets"])
    paths = tuple(
        arrays[f"paths_{i}"]
        if version == 1
        else StoredPaths(*(arrays[f"paths_{i}_{field}"] for field in StoredPaths._fields))
        for i in range(len(text["digests"]) if "paths_z" in arrays else 0)
    )
    estimates = Estimates(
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
        thinning=text.get("thinning", 1),
    )
    identity = Identity(**{k: x for k, x in (text | arrays).items() if k in Identity._fields})
    paths_z = arrays.get("paths_z")
    return Contents(estimates, identity, text["seed"], paths_z, paths, groups, version)


def modules_group(space: ParameterSpace) -> dict[str, xr.Dataset]:
    """For a file, if the model has any modules."""
    vectors = {
        name.replace("/", "."): (f"weight_{i}", np.asarray(ravel_pytree(weights)[0]))
        for i, (name, weights) in enumerate(space.modules.items())
    }
    return {MODULES: xr.Dataset(vectors)} if vectors else {}


def with_saved_modules(model: BoundModel, groups: Mapping[str, xr.Dataset]) -> BoundModel:
    """A file holds no code, so the layout of the weights comes from running the model."""
    if MODULES not in groups:
        return model
    with HANDLERS, handlers.trace() as sites, handlers.seed(rng_seed=0), handlers.mask(mask=False):
        model.model(*model.args, **model.kwargs)
    found = {}
    for name, site in sites.items():
        if (saved := groups[MODULES].get(name.replace("/", "."))) is not None:
            fresh, unravel = ravel_pytree(site["value"])
            if fresh.size != saved.size:
                raise ValueError(
                    f"{name!r} was fitted with {saved.size} weights, and has {fresh.size} in this "
                    "model. Pass the model and the arguments that were fitted."
                )
            found[name] = unravel(jnp.asarray(saved.to_numpy(), fresh.dtype))
    return model.with_modules(found)
