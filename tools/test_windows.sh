#!/usr/bin/env bash
# Installs the Windows wheel from dist/ under Wine, and runs the README's fit and the tests there.
# Needs Wine 10, as in Debian 13's wine and wine64, and micromamba. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'wineserver -k; rm -rf "$work"' EXIT

# Before Python 3.13, Dask waits for Windows' coarse clock to tick, and Wine's clock is not coarse.
version=3.13
micromamba create -q -y -p "$work/python" -c conda-forge --platform win-64 python=$version
rm -f "$work/python/DLLs/_wmi.pyd"  # Wine lacks much of what it calls
wheel=(dist/*-win_amd64.whl)
# pip chooses dependencies for this machine, so those that only Windows has are named.
python3 -m pip install -q --no-compile --target "$work/python/Lib/site-packages" --platform win_amd64 \
    --python-version $version --only-binary :all: "$wheel[test]" colorama tzdata
git archive HEAD tests examples docs README.md pyproject.toml bench | tar x -C "$work"

export WINEPREFIX=$work/wine WINEDEBUG=-all WINEDLLOVERRIDES="mscoree,mshtml=;winedbg.exe=d"
wine winecfg -v win10
# NumPy needs that Python's own C runtime, and Wine's programs need Wine's.
wine reg add 'HKCU\Software\Wine\AppDefaults\python.exe\DllOverrides' /v ucrtbase /d native /f
cd "$work"
python() { wine "$work/python/python.exe" "$@" </dev/null 2>&1 | cat; }  # it needs pipes
python -c "import rvs_fast; print(name := rvs_fast.instruction_set()); assert name.startswith('avx')"
python -m rvs_fast fit examples/simulated_viral_load.csv \
    "log10(rna) ~ log1p(week) * arm + (1 + log1p(week) | patient)"
python -m pytest -q "$@"
