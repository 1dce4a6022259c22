name: Release
on:
  push:
    branches: [main]
permissions:
  contents: read
  id-token: write
jobs:
  image:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - run: docker build -t registry.example.com/acme/widget:latest .
      # This needs nothing installed, and lasts five minutes. For longer, use ../login-action.
      - name: Log in
        run: |
          curl -fsS -H "Authorization: Bearer $ACTIONS_ID_TOKEN_REQUEST_TOKEN" \
            "$ACTIONS_ID_TOKEN_REQUEST_URL&audience=registry.example.com" |
            jq -r .value | docker login -u oidc --password-stdin registry.example.com
      - run: docker push registry.example.com/acme/widget:latest
