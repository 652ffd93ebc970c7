"""The container of ArviZ 0, which this module imports at once."""

from typing import Any

import arviz

from numpyro_simba.export.labels import without_slashes


class InferenceData(arviz.InferenceData):
    """Its names keep the slashes of `handlers.scope` until they are written to a file."""

    def to_netcdf(self, *args: Any, **kwargs: Any) -> str:
        groups: dict[str, Any] = {name: without_slashes(each) for name, each in self.items()}
        return arviz.InferenceData(attrs=self.attrs, **groups).to_netcdf(*args, **kwargs)
