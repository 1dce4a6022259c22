name: Cache
on:
  push:
    branches: [main]
permissions:
  contents: read
  id-token: write
jobs:
  build:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: cachix/install-nix-action@v30
      - run: nix build
      - id: login
        uses: claimgate/claimgate/examples/login-action@main
        with:
          kind: nix
          server: https://cache.example.com
      # Nix does not read ~/.netrc, and ncps takes uploads only under /upload.
      - run: nix copy --option netrc-file "$NETRC" --to https://cache.example.com/upload ./result
        env:
          NETRC: ${{ steps.login.outputs.netrc-file }}
