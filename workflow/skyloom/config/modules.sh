# Sourced by a rule's shell, with the names of environment modules. Loads them, and makes mpi4py prefer their MPI
# library: left alone, it takes the one in the Python environment, whatever the modules say.
set +u # modules' own scripts read unset variables
# `module` is a shell function, which is lost on the way to a job if /bin/sh is not bash.
if ! type module >/dev/null 2>&1 && [ -r "$MODULESHOME/init/bash" ]; then . "$MODULESHOME/init/bash"; fi
module load "$@" || exit
# Some modules name their libraries' folder, and some only their launcher's. If none has an MPI, the Python
# environment's is found last.
PATH=$PATH:$python_prefix/bin
mpiexec=$(command -v mpiexec) || mpiexec=$python_prefix/bin/mpiexec
folders=$LD_LIBRARY_PATH:${mpiexec%/*}/../lib:${mpiexec%/*}/../lib64:$python_prefix/lib:
export MPI4PY_LIBMPI=${MPI4PY_LIBMPI:-${folders#:}} # the empty last entry is the system's own search
set -u
