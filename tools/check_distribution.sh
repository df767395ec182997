#!/usr/bin/env bash
# Builds the sdist and, from it, a manylinux wheel in dist/; then tries each way of installing.
# Works on the last commit. Arguments are further Python interpreters to try the wheel on.
set -euo pipefail
cd "$(dirname "$0")/.."
root=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

main_job() {  # one model of each kind, outside the checkout, with only the environment on PATH
    (
        cd "$work" && export PATH="$1/bin"
        rvs-fast fit "$root/examples/simulated_viral_load.csv" \
            "log10(rna) ~ log1p(week) * arm + (1 + log1p(week) | patient)"
        rvs-fast fit "$root/examples/simulated_viral_load.csv" "log10(rna) ~ a + b * log1p(week)" \
            --start a=5 --start b=-1 --random "(a + b | patient)"
        rvs-fast fit "$root/examples/simulated_ratings.csv" "pain ~ week * arm + (1 | patient)" \
            --family ordinal --levels none,mild,moderate,severe
    ) | grep Status
}

python3 -m venv "$work/tools"
"$work/tools/bin/pip" install -q build auditwheel patchelf abi3audit
"$work/tools/bin/python" -m build -o "$work/built" >"$work/build.log" 2>&1 || { cat "$work/build.log"; exit 1; }
PATH="$work/tools/bin:$PATH" auditwheel repair --strip -w "$work/repaired" "$work"/built/*.whl
"$work/tools/bin/abi3audit" --strict "$work"/repaired/*.whl
mkdir -p dist && cp "$work"/built/*.tar.gz "$work"/repaired/*.whl dist/

for python in python3 "$@"; do
    echo "the wheel, with no compiler, on $("$python" --version)"
    "$python" -m venv --clear "$work/wheel"
    PATH="$work/wheel/bin" "$work/wheel/bin/pip" install -q --only-binary :all: "$work"/repaired/*.whl
    main_job "$work/wheel"
done

compiler=$(command -v clang || command -v cc)
echo "a git URL, built with $compiler"
python3 -m venv "$work/git"
CC=$compiler "$work/git/bin/pip" install -q "git+file://$root" pytest hypothesis mpmath
main_job "$work/git"
"$work/git/bin/pytest" -q tests/kernels tests/mixed/likelihood/test_likelihood.py
