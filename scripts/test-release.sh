#!/bin/bash
# `npm run test:reef|test:tentacle [-- PATH...]`: the tests that involve Ceph, with the daemons and tools of that release.
set -euo pipefail
cd "$(dirname "$0")/.."
release=${1:?usage: $0 reef|tentacle [PATH...]}
shift
scripts/setup.sh "$release"
wrappers=${XDG_CACHE_HOME:-$HOME/.cache}/cephlet/$release/wrappers
export PATH=$wrappers:$PATH CEPHLET_TEST_CEPH_PYTHON=$wrappers/ceph-python
# A cluster that is running already may be of any release.
unset CEPHLET_TEST_CLUSTER CEPH_CONF
(($#)) || set -- "test/$release" test/unit/crush test/unit/osdmap test/integration
exec node --import tsx test/run.ts "test/$release/release.test.ts" "$@"
