"""Loads the compiled engine, and names the package of any system library that it lacks."""

import re

PACKAGES = {
    "mpi": "openmpi-bin",
    "boost_mpi": "libboost-mpi-dev",
    "boost_serialization": "libboost-serialization-dev",
    "hdf5": "libhdf5-openmpi-dev",
    "netcdf": "libnetcdf-mpi-dev",
    "fmt": "libfmt-dev",
    "sleef": "libsleef-dev",
    "nlopt": "libnlopt-dev",
    "cctz": "libcctz-dev",
    "tomlplusplus": "libtomlplusplus-dev",
}


def advice_for(failure: str) -> str:
    missing = re.search(r"lib(\w+)\.so\S*(?=: cannot open)", failure)
    package = next((package for name, package in PACKAGES.items() if missing and missing[1].startswith(name)), None)
    if not missing or not package:
        return f"ipf cannot load its engine: {failure}"
    return (
        f"ipf needs the system library {missing[0]}. On Debian or Ubuntu: sudo apt-get install {package}\n"
        "If that gives another version, install ipf from its source on this machine."
    )


try:
    from . import _engine as engine
except ImportError as error:
    raise ImportError(advice_for(str(error))) from error

__all__ = ["engine"]
