#!/usr/bin/env bash
# Run pytest, with these arguments, on an emulated ARM64. It needs Debian or Ubuntu with qemu-user-static, and no root.
set -euo pipefail
python=$(realpath -s "$1")
shift
home=${ARM_HOME:-$PWD/.venv/arm}
qemu=$(command -v qemu-aarch64-static) || { echo "Install qemu-user-static first." >&2; exit 2; }
version=$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
cpu=${ARM_CPU:-neoverse-n1}
case $cpu in
    neoverse-n1) form=sdot ;;
    cortex-a72) form=generic ;;
    *) echo "ARM_CPU must be neoverse-n1, or cortex-a72, which lacks sdot." >&2; exit 2 ;;
esac

if [ ! -e "$home/ready" ]; then
    mkdir -p "$home"/{root,apt/lists/partial,apt/archives/partial}
    touch "$home/apt/status"
    # A state of its own, in which nothing is installed, so that the machine's packages are left alone.
    apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=1
        -o "APT::Sandbox::User=$(id -un)" -o "Dir::State=$home/apt" -o "Dir::State::status=$home/apt/status"
        -o "Dir::Cache=$home/apt")
    "${apt[@]}" update || echo "Not every source answered; going on with those that did." >&2
    "${apt[@]}" install -y --download-only --no-install-recommends "python$version" libstdc++6 libgomp1
    for package in "$home"/apt/archives/*.deb; do dpkg -x "$package" "$home/root"; done
    "$python" -m pip install -q --no-compile --upgrade --target "$home/packages" --only-binary :all: \
        --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 '.[all]' \
        hypothesis networkx pandas polars pytest pytest-xdist
    rm -r "$home/packages/lowdist"  # The checkout is what is tested.
    touch "$home/ready"
fi

# It gives its own name as sys.executable, so that the processes that tests start are emulated too.
cat > "$home/python" <<SCRIPT
#!/bin/sh
exec "$qemu" -cpu $cpu -L "$home/root" -0 "$home/python" -E PYTHONHOME="$home/root/usr" \\
    -E PYTHONPATH="\${PYTHONPATH:+\$PYTHONPATH:}$PWD/src:$home/packages" \\
    -E LD_LIBRARY_PATH="$home/root/lib/aarch64-linux-gnu:$home/root/usr/lib/aarch64-linux-gnu" \\
    "$home/root/usr/bin/python$version" "\$@"
SCRIPT
chmod +x "$home/python"
unset PYTHONPATH
"$home/python" -c 'import platform; assert platform.machine() == "aarch64"'
# tests/simd checks that kernels are compiled in this form.
LOWDIST_EXPECTED_FORM=$form NUMBA_CACHE_DIR="$home/kernels" "$home/python" -m pytest "$@"
