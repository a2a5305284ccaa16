#!/usr/bin/env bash
# Install the built wheel, without extras, away from the checkout, and run the main job.
set -euo pipefail
python=$(realpath -s "$1")
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
"$python" -m pip wheel -q --no-deps -w "$folder" .
cd "$folder"
"$python" -m venv clean
clean/bin/python -m pip install -q --no-compile lowdist-*.whl
clean/bin/python -c "import numpy as np; np.save('rows.npy', np.random.default_rng(0).standard_normal((60, 40)).cumsum(axis=1))"
clean/bin/lowdist reduce rows.npy --eps 0.3 --effort fast -o small.npy --report report.html
clean/bin/lowdist audit rows.npy small.npy --eps 0.3 --quiet
grep -q "all 1,770 pairs checked" report.html
printf 'one\ntwo\nthree\n' > words.txt
(clean/bin/lowdist embed words.txt 2>&1 || true) | grep -F "pip install rapidfuzz"
