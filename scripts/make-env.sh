#!/usr/bin/env bash
# Makes .venv: a thin environment that runs this checkout on the stack, which clones share.
# Usage: make-env.sh STACK [EXTRA...], where an extra is one of setup.cfg's.
set -euo pipefail

cd "$(dirname "$(realpath "$0")")/.."
stack=$(realpath -m "${1:?usage: make-env.sh STACK [EXTRA...]}")
shift
scripts/build-stack.sh "$stack"

requirements=$("$stack/bin/python" - "$@" <<'PYTHON'
import configparser, sys
setup = configparser.ConfigParser()
setup.read("setup.cfg")
print(setup["options"]["install_requires"], *(setup["options.extras_require"][name] for name in sys.argv[1:]))
PYTHON
)
stamp=$stack/stamps/packages-$(cat - scripts/constraints.txt <<<"$requirements" | sha256sum | cut -c1-16)
if [[ ! -e $stamp ]]; then
    echo "Installing sirfem's dependencies: about a minute, once."
    # shellcheck disable=SC2086 # one word a requirement
    flock "$stack/lock" "$stack/bin/python" -m pip install --quiet --constraint scripts/constraints.txt $requirements
    touch "$stamp"
fi

state="$stack $PWD $(cat setup.cfg scripts/make-env.sh | sha256sum)"
[[ $(cat .venv/state 2>/dev/null) == "$state" ]] && exit
"$stack/bin/python" -m venv --without-pip .venv
site_packages='import sysconfig; print(sysconfig.get_path("purelib"))'
cat >"$(.venv/bin/python -c "$site_packages")/stack.pth" <<PTH
import site; site.addsitedir("$("$stack/bin/python" -c "$site_packages")")
import os; os.environ.setdefault("OMP_NUM_THREADS", "1")
PTH
ln -sf "$stack/bin/ruff" .venv/bin/ruff
PYTHONWARNINGS=ignore .venv/bin/python -m pip install --quiet --no-deps --no-build-isolation --editable .
echo "$state" >.venv/state
echo "Ready: .venv/bin/python and .venv/bin/sirfem run this checkout."
