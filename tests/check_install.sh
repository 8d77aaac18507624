#!/usr/bin/env bash
# Installs the last commit outside the checkout, as a wheel and from a git URL, and runs train, recognize and align.
# Any arguments go to pip first, to install a torch of your choice.
set -euo pipefail
checkout=$(git rev-parse --show-toplevel)
cd "$(mktemp -d)"
trap 'rm -rf "$PWD"' EXIT
"${PYTHON:-python3}" -m venv env
export PATH=$PWD/env/bin:$PATH HMMTORCH_CACHE=$PWD/cache
if (($#)); then pip install --quiet "$@"; fi
git clone --quiet "$checkout" clone
pip wheel --quiet --no-deps --wheel-dir wheels ./clone
rm -rf clone

small="data.train_voices=8 data.validation_voices=2 data.test_voices=2 emissions.components=2 trainer.progress=false"
for source in wheels/*.whl "git+file://$checkout"; do
    pip install --quiet "$source"
    rm -rf run grids
    hmmtorch train $small augment=all out=run
    recording=$(find cache -path '*/test/*' -name '*-000.wav' | head -n 1)
    cp "$recording" a.wav
    hmmtorch recognize run/model a.wav | cut -d ' ' -f 2- | tee a.txt
    hmmtorch align run/model a.wav --out grids
    grep -q "\"$(cut -d ' ' -f 1 a.txt)\"" grids/a.TextGrid
    echo "$source works beside torch $(python -c 'import torch; print(torch.__version__)'), in $(du -sh env | cut -f 1)."
    pip uninstall --quiet --yes hmmtorch
done
