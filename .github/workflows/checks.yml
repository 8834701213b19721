name: Checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-24.04
    container:
      image: python:3.12-bookworm  # .ci/run expects Debian, and root for apt
      options: --shm-size=1g  # for MPI
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - name: Let Git read a checkout that another user owns
        run: git config --global --add safe.directory '*'
      - run: bash .ci/run
      - uses: actions/upload-artifact@v4
        with:
          name: manual
          path: docs/_build/html
