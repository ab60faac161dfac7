#!/usr/bin/env bash
# Builds PETSc and Firedrake into a virtual environment, from Debian's packages and PyPI.
# Usage: build-stack.sh FOLDER
# A finished stage leaves a stamp, so a second call goes on where the first stopped.
set -euo pipefail

here=$(dirname "$(realpath "$0")")
stack=$(realpath -m "${1:?usage: build-stack.sh FOLDER}")
pins=$here/constraints.txt
log=$stack/build.log
debian_packages=(
    build-essential gfortran pkg-config bison flex python3-dev python3-venv
    openmpi-bin libopenmpi-dev libhdf5-openmpi-dev libopenblas-dev
    libptscotch-dev libmumps-ptscotch-dev libscalapack-openmpi-dev zlib1g-dev
    libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 # the gmsh wheel links these five
)

mkdir -p "$stack/stamps"
exec 9>"$stack/lock"
flock -n 9 || { echo "Waiting for another build of $stack"; flock 9; }

unset PETSC_DIR PETSC_ARCH
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

pinned() { "$stack/bin/python" -m pip install --constraint "$pins" "$@"; }
# These must all see one PETSc and one MPI, which pip's isolation and wheel cache would hide.
compiled() { PATH="$stack/bin:$PATH" pinned --no-build-isolation --no-cache-dir "$@"; }

install_debian_packages() {
    local missing=() package as_root=()
    for package in "${debian_packages[@]}"; do
        dpkg-query -W -f='${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    echo "Installing Debian packages: ${missing[*]}"
    ((EUID == 0)) || as_root=(sudo)
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" >>"$log"
}

build_tools() {
    "${PYTHON:-python3}" -m venv "$stack"
    pinned --upgrade pip setuptools wheel patchelf cython numpy pybind11 pkgconfig mpi4py
}

build_petsc() {
    local hdf5
    hdf5=$(pkg-config --libs-only-L hdf5-openmpi | cut -d' ' -f1 | cut -c3-)
    PETSC_CONFIGURE_OPTIONS="--with-fortran-bindings=0 --with-x=0 --with-zlib
        --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2 --with-make-np=$(nproc) --with-make-load=1000
        --with-hdf5-include=/usr/include/hdf5/openmpi
        --with-hdf5-lib=[$hdf5/libhdf5_hl.so,$hdf5/libhdf5.so]
        --with-ptscotch-include=/usr/include/scotch
        --with-ptscotch-lib=[libptesmumps.so,libptscotch.so,libptscotcherr.so,libesmumps.so,libscotch.so,libscotcherr.so]
        --with-scalapack-lib=-lscalapack-openmpi --with-mumps" compiled --verbose petsc
}

build_petsc4py() { CFLAGS="-O1 -g0" compiled petsc4py; }

build_h5py() { CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi CFLAGS=-O1 compiled --no-binary h5py h5py; }

build_firedrake() {
    pinned libsupermesh firedrake-rtree rtree petsctools
    compiled --no-deps firedrake
    pinned firedrake # its other dependencies, which do need isolation
}

stage() {
    local name=$1 title=$2 job started=$SECONDS
    [[ -e $stack/stamps/$name ]] && return
    if [[ -z ${announced:-} ]]; then
        echo "Building Firedrake in $stack: about 15 minutes on two cores, once. Log: $log"
        announced=yes
    fi
    printf '%s ' "$title"
    (while sleep 10; do printf .; done) 9>&- &
    job=$!
    trap "kill $job 2>/dev/null; printf '\nThe build stopped. End of %s:\n' '$log'; tail -n 20 '$log'; echo 'Run make env again to go on from this stage.'" EXIT
    "build_$name" >>"$log" 2>&1
    trap - EXIT
    kill "$job"
    touch "$stack/stamps/$name"
    echo " $((SECONDS - started)) s"
}

install_debian_packages
stage tools "[1/5] build tools"
stage petsc "[2/5] PETSc"
stage petsc4py "[3/5] petsc4py"
stage h5py "[4/5] parallel h5py"
stage firedrake "[5/5] Firedrake"
