#!/usr/bin/env bash
# Cross-build a wheel for aarch64 or windows, and test it under qemu-user or Wine.
# Run it from the root of a clone, on Linux on x86-64. Further arguments go to pytest.
set -euo pipefail
target=$1 && shift
root=$PWD work=$PWD/build/$target host=$PWD/.venv/bin/python

need() {
    command -v "$1" > /dev/null || { echo "This needs $1: $2." >&2 && exit 2; }
}

need micromamba "see https://mamba.readthedocs.io"
case $target in
aarch64)
    need qemu-aarch64 "install Debian's package qemu-user"
    conda=linux-aarch64 extras=(sysroot_linux-aarch64=2.28 libstdcxx) wheels=()
    tags=(--platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64)
    platform=linux-aarch64 suffix=.cpython-311-aarch64-linux-gnu.so
    site=$work/python/lib/python3.11/site-packages
    # qemu's default processor has SME, and there numpy's own float32 X @ X.T can return NaN.
    python=(qemu-aarch64 -cpu neoverse-n1 -L "$work/python/aarch64-conda-linux-gnu/sysroot" -E
        "LD_LIBRARY_PATH=$work/python/lib" "$work/python/bin/python3.11")
    ;;
windows)
    need wine "install Debian's packages wine and wine64"
    conda=win-64 extras=(ucrt) wheels=(colorama tzdata) tags=(--platform win_amd64)
    platform=win-amd64 suffix=.cp311-win_amd64.pyd site=$work/python/Lib/site-packages
    python=(wine "$work/python/python.exe")
    # The prefix links to /, so its name has a dot, which setuptools does not search.
    # Wine's own C runtime lacks functions that numpy calls, so Microsoft's is used.
    export WINEPREFIX=$work/.wine WINEDEBUG=-all WINEDLLOVERRIDES="ucrtbase=n,b;mscoree=;mshtml="
    export WINEPATH=$work/python/Library/bin
    ;;
*) echo "The target is aarch64 or windows." >&2 && exit 2 ;;
esac

if [ ! -e "$work/ready" ]; then
    CONDA_OVERRIDE_GLIBC=2.28 micromamba create --quiet --yes --no-pyc --prefix "$work/python" \
        --platform $conda --channel conda-forge python=3.11 "${extras[@]}"
    "$host" -m pip install --quiet ziglang
    "$host" -m pip install --quiet --target "$site" --upgrade --only-binary :all: "${tags[@]}" \
        --python-version 3.11 scikit-learn psutil tqdm pandas pytest hypothesis "${wheels[@]}"
    touch "$work/ready"
fi

mkdir -p "$work/source"
tar c --exclude='*.so' bilevel_search setup.py pyproject.toml README.md LICENSE | tar x -C "$work/source"
cd "$work/source" && rm -rf dist
_PYTHON_HOST_PLATFORM=$platform SETUPTOOLS_EXT_SUFFIX=$suffix BILEVEL_SEARCH_TARGET_PYTHON=$work/python \
    "$host" -m build --wheel --no-isolation > "$work/build.log" 2>&1 || { tail -30 "$work/build.log" && exit 1; }
rm -rf "$site"/bilevel_search* && "$host" -m zipfile --extract dist/*.whl "$site" && ls dist

# Away from the sources, so that the wheel is what runs.
rm -rf "$work/run" && mkdir "$work/run" && cp -r "$root/tests" "$root/pyproject.toml" "$work/run"
cd "$work/run"
# The fuzzer needs scikit-survival, which is not installed for the target.
[ $# -gt 0 ] || set -- tests/engines tests/random_searches --ignore tests/engines/test_fuzz.py
# Through a pipe, since Wine cannot write to every kind of file.
JOBLIB_MULTIPROCESSING=0 OPENBLAS_NUM_THREADS=1 RANDOM_SEARCHES=40 \
    "${python[@]}" -m pytest -q -p no:cacheprovider "$@" < <(:) 2>&1 | cat
