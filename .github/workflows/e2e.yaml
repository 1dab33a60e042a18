name: End to end

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: e2e-${{ github.ref }}
  cancel-in-progress: true

jobs:
  kind:
    # Its Ceph packages are the nearest to those that the other tests run on.
    runs-on: ubuntu-22.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with: { node-version: 24, cache: npm }
      - uses: actions/setup-go@v5
        with: { go-version: '1.26', cache: false }
      - uses: actions/cache@v4
        with:
          path: ${{ runner.temp }}/cephlet/bin
          key: tools-${{ hashFiles('test/e2e/tools/*') }}
      - run: npm ci
      - run: sudo env "PATH=$PATH" "XDG_CACHE_HOME=$RUNNER_TEMP" npm run e2e:kind
      - if: failure()
        uses: actions/upload-artifact@v4
        with: { name: logs, path: build/e2e }
