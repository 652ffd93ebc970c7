"""The package's public names, members and arguments, as plain data."""

import inspect
import re

import numpyro_simba as simba

# Result classes are for reading, so their constructors are not offered.
BUILT_BY_USERS = {
    "Groups",
    "Homogeneous",
    "IndividualHMM",
    "Network",
    "Reported",
    "SimBaCLFactor",
    "Spatial",
}


def surface():
    """Maps each dotted name to its arguments, or to None if it is only read."""
    found = {}
    for module, prefix in ((simba, ""), *_submodules()):
        for name in module.__all__:
            value = getattr(module, name)
            built = inspect.isfunction(value) or name in BUILT_BY_USERS
            found[prefix + name] = arguments(value) if built else None
            if inspect.isclass(value):
                found |= {f"{prefix}{name}.{key}": each for key, each in _members(value).items()}
    return found


def arguments(function):
    """One string each: the name, how it may be passed, and the default if it has one."""
    return [
        f"{each.name} {each.kind.name}"
        + ("" if each.default is each.empty else f" = {_describe(each.default)}")
        for each in inspect.signature(function).parameters.values()
    ]


def _submodules():
    values = {name: getattr(simba, name) for name in simba.__all__}
    return [(value, f"{name}.") for name, value in values.items() if inspect.ismodule(value)]


def _members(cls):
    """Methods, properties, fields, and the attributes that a docstring lists."""
    members = {}
    for owner in cls.__mro__[::-1]:
        if not owner.__module__.startswith("numpyro_simba"):
            continue
        listed = (inspect.getdoc(owner) or "").partition("Attributes:")[2]
        members |= dict.fromkeys(re.findall(r"^    (\w+):", listed, re.MULTILINE))
        members |= dict.fromkeys(inspect.get_annotations(owner))
        for name, value in vars(owner).items():
            is_method = inspect.isfunction(value) or isinstance(value, classmethod | staticmethod)
            members[name] = arguments(getattr(cls, name)) if is_method else None
    if hasattr(cls, "_fields"):  # a tuple can be unpacked, so its order counts
        members[f"({', '.join(cls._fields)})"] = None
    return {name: each for name, each in members.items() if not name.startswith("_")}


def _describe(default):
    return "a function" if inspect.isfunction(default) else repr(default)
