#!/bin/bash
# `npm run test:reef [-- PATH...]`: the tests that involve Ceph, with the daemons and tools of 18.2.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup.sh reef
wrappers=${XDG_CACHE_HOME:-$HOME/.cache}/cephlet/reef/wrappers
export PATH=$wrappers:$PATH CEPHLET_TEST_CEPH_PYTHON=$wrappers/ceph-python
# A cluster that is running already may be of any release.
unset CEPHLET_TEST_CLUSTER CEPH_CONF
(($#)) || set -- test/reef test/unit/crush test/unit/osdmap test/integration
exec node --import tsx test/run.ts test/reef/release.test.ts "$@"
