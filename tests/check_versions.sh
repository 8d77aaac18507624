#!/usr/bin/env bash
# Usage: check_versions.sh oldest|newest PYTHON
# Installs the oldest or the newest version of each dependency that pyproject.toml allows, and runs tests that use them.
set -euo pipefail
case $1 in
    oldest) resolution=lowest-direct ;;
    newest) resolution=highest ;;
    *) echo "Give oldest or newest, and then a version of Python or its path." >&2; exit 2 ;;
esac
cd "$(dirname "$0")/.."
uv=${UV:-uv}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export VIRTUAL_ENV=$scratch/env NUMBA_CACHE_DIR=$scratch/kernels OMP_NUM_THREADS=1
"$uv" venv --quiet --no-project --python "$2" "$VIRTUAL_ENV"
"$uv" pip install --quiet --resolution $resolution -r pyproject.toml --extra pretrained --extra sweeps --extra cluster
"$uv" pip freeze --quiet >"$scratch/versions.txt"
# The test tools may be of any version that leaves those in place.
"$uv" pip install --quiet --constraint "$scratch/versions.txt" -e '.[dev]'
echo "The $1 versions, on $("$VIRTUAL_ENV/bin/python" --version):" $(<"$scratch/versions.txt")

"$VIRTUAL_ENV/bin/pytest" -q -p no:cacheprovider --disable-warnings -m 'not slow' \
    tests/test_kernel_cache.py tests/test_recognizer.py \
    tests/ops/test_{simd,peers,triton}.py \
    tests/formats/test_{audio,audio_decoding,textgrid}.py \
    tests/features/test_{augment,feature_cache,pitch,pretrained}.py \
    tests/text/test_spelling.py tests/data/test_public_corpora.py \
    tests/models/test_pretrained_ctc.py \
    tests/recipes/test_{align,hydra,launchers,listen,score,topology}.py
