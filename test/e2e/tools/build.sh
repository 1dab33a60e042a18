#!/bin/bash
# Builds the named tools of go.mod into the tests' cache, skipping those that are current.
set -euo pipefail
[[ $# -gt 0 ]] || { echo "usage: $0 TOOL..." >&2; exit 2; }
cd "$(dirname "$0")"
bin=${XDG_CACHE_HOME:-$HOME/.cache}/cephlet/bin
pins=$(cat go.mod build.sh | sha256sum)
version() { awk -v module="$1" '$1 == module { print $2 }' go.mod; }

mkdir -p "$bin"
for tool in "$@"; do
  [[ -x $bin/$tool && $(cat "$bin/.$tool.pins" 2>/dev/null) == "$pins" ]] && continue
  package=$(awk -v tool="$tool" 'NF == 1 && $1 ~ "/" tool "$" { print $1 }' go.mod)
  [[ -n $package ]] || { echo "$0: go.mod has no tool named $tool" >&2; exit 2; }
  command -v go >/dev/null || { echo "$0: building $tool needs Go 1.26 or later on PATH" >&2; exit 1; }
  echo "Building $tool into $bin (once; a large one takes minutes)" >&2
  # Static, so that a sidecar runs in an empty image. Kubernetes refuses to start without its version.
  CGO_ENABLED=0 go build -o "$bin/$tool" -gcflags=all=-dwarf=false \
    -ldflags "-s -w -X k8s.io/component-base/version.gitVersion=$(version k8s.io/kubernetes)" "$package"
  echo "$pins" >"$bin/.$tool.pins"
done
