name: Update the site
on:
  push:
    branches: [main]
permissions:
  id-token: write
jobs:
  site:
    runs-on: ubuntu-latest
    steps:
      - id: token
        uses: oxidecomputer/oidcx-action@v0.1.2
        with:
          token-server: https://sts.example.com
          usage-outside-oxide-is-unsupported: I acknowledge that
          service: github
          repositories: acme/site
          permissions: contents:write
      - uses: actions/checkout@v4
        with:
          repository: acme/site
          token: ${{ steps.token.outputs.access-token }}
