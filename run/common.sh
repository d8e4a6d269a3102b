# Shared by the scripts in this folder. Source it; it sets $root and $build.
# shellcheck shell=bash

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
build=$root/build

build_packages=(
  g++ cmake ninja-build openmpi-bin libopenmpi-dev libboost-mpi-dev libboost-serialization-dev libeigen3-dev
  libhdf5-openmpi-dev libnetcdf-mpi-dev libspdlog-dev libtomlplusplus-dev libcli11-dev nlohmann-json3-dev
  librandom123-dev libsleef-dev libfast-float-dev libhowardhinnant-date-dev libnlopt-dev libcctz-dev tzdata zlib1g-dev
  python3 python3-matplotlib python3-h5py
)
if [[ $(uname -m) == x86_64 ]]; then build_packages+=(libxbyak-dev); fi
# shellcheck disable=SC2034  # used by the scripts that source this one
test_packages=(
  libgtest-dev librapidcheck-dev gfortran libnetcdff-dev git make dpkg-dev file
  python3-pytest python3-pytest-xdist python3-scipy python3-xarray python3-netcdf4 python3-h5netcdf
  python3-dev pybind11-dev python3-mpi4py python3-pandas python3-tqdm
)

# Installs those of the Debian packages that are missing. Elsewhere, lists what to load.
need() {
  local package missing=() sudo=()
  if ! command -v apt-get >/dev/null || ! command -v dpkg-query >/dev/null || [[ -n ${IPF_NO_INSTALL:-} ]]; then
    echo "Installing nothing here. Load or install the equivalents of these Debian packages (see docs/cluster.md): $*" >&2
    return
  fi
  for package in "$@"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  ((EUID == 0)) || sudo=(sudo)
  echo "Installing${sudo[*]:+ with sudo}: ${missing[*]}  (set IPF_NO_INSTALL=1 to use your own)" >&2
  "${sudo[@]}" apt-get update -qq
  "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# Debian's Python packages belong to Debian's Python, whichever one comes first on PATH.
choose_python() {
  if [[ -z ${IPF_PYTHON:-} ]]; then
    IPF_PYTHON=python3
    if [[ -f /etc/debian_version && -z ${IPF_NO_INSTALL:-} ]]; then IPF_PYTHON=/usr/bin/python3; fi
  fi
  export IPF_PYTHON PYTHONDONTWRITEBYTECODE=1
}

# Lets mpirun work on one machine: as root, without ssh, with more ranks than cores. Not for job scripts.
use_one_machine() {
  export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMPI_MCA_mpi_yield_when_idle=1 OMPI_MCA_pml=ob1
  if [[ $(mpirun --version 2>/dev/null) == *") "[1-4].* ]]; then
    export OMPI_MCA_rmaps_base_oversubscribe=1 OMPI_MCA_hwloc_base_binding_policy=none OMPI_MCA_plm=isolated
    export OMPI_MCA_btl=self,vader OMPI_MCA_btl_vader_single_copy_mechanism=none
  else # Open MPI 5 launches through PRRTE, and has renamed these
    export PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe PRTE_MCA_hwloc_default_binding_policy=none
    export PRTE_MCA_plm_ssh_agent=false OMPI_MCA_btl=self,sm OMPI_MCA_smsc=^cma
    export OMPI_MCA_btl_sm_segment_size=4194304 # as in version 4; a test limits the size of files
  fi
}

# Configures with the given CMake options, and builds.
build_ipf() {
  local generator=()
  need "${build_packages[@]}"
  if [[ ! -f $build/CMakeCache.txt ]] && command -v ninja >/dev/null; then generator=(-G Ninja); fi
  cmake -S "$root" -B "$build" "${generator[@]}" --log-level=WARNING "$@" >&2
  cmake --build "$build" --parallel "${CMAKE_BUILD_PARALLEL_LEVEL:-$(nproc)}" >&2
}
