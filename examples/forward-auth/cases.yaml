claims:
  iss: https://token.actions.githubusercontent.com
  aud: registry.example.com
  sub: repo:acme@1001/widget@2002:ref:refs/heads/main
  repository: acme/widget
  repository_owner_id: "1001"
  ref: refs/heads/main
  event_name: push
cases:
  - name: main writes
    request: {door: forwardAuth, repository: acme/widget, action: create}
    expect: allowed
  - name: another branch does not
    claims: {ref: refs/heads/experiment}
    request: {door: forwardAuth, repository: acme/widget, action: create}
    expect: denied
  - name: another organization is refused
    claims: {repository_owner_id: "6666"}
    request: {door: forwardAuth, repository: acme/widget, action: read}
    expect: rejected
