# Tests a copy of examples/roottask. Save it as .github/workflows/test.yml, and set the repository
# variable HEDRUN_GIT to the URL of hedrun's repository. The copy's Cargo.toml must take hedron-rt
# from there too, with `git = "URL"`.
name: test
on: [push, pull_request]
permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - name: Install hedrun
        env:
          HEDRUN_GIT: ${{ vars.HEDRUN_GIT }}
        run: |
          rustup update stable
          cargo install --locked --git "$HEDRUN_GIT" hedrun
      # Optional. Without KVM, threads that compute for long are slower.
      - name: Allow KVM
        run: |
          sudo chown "$USER" /dev/kvm
          hedrun doctor
      - name: Test
        run: |
          cargo test
          cargo build --release
          mkdir target/conform
          cp target/x86_64-unknown-linux-gnu/release/roottask target/conform/roottask.elf
          cp roottask.expected target/conform
          hedrun conform target/conform --junit results.xml
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: results
          path: results.xml
