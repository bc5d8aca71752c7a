name: CI
on:
  push:
  pull_request:
  schedule:
    - cron: "17 4 * * 1"  # weekly, since a new release of a library can break what users install
permissions:
  contents: read
jobs:
  checks:
    runs-on: ubuntu-latest
    container: python:3  # the newest, on Debian, whose Chromium the explorer's tests drive
    env:
      OLDEST_PYTHON: "3.11"  # uv fetches it
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run
