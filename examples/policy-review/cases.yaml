claims:
  iss: https://token.actions.githubusercontent.com
  aud: registry.example.com
  sub: repo:acme/widget:ref:refs/heads/main
  repository: acme/widget
  repository_owner_id: "1001"
  ref: refs/heads/main
  event_name: push
cases:
  - name: main pushes
    request: {repository: acme/widget, action: create, reference: v1}
    expect: allowed
  - name: a branch does not
    claims: {ref: refs/heads/experiment}
    request: {repository: acme/widget, action: create}
    expect: denied
  - name: the review reads the history
    claims: {aud: admin.registry.example.com, repository: acme/registry-policy, ref: refs/pull/7/merge, event_name: pull_request}
    request: {door: admin, action: read}
    expect: allowed
  - name: no other repository does
    claims: {aud: admin.registry.example.com}
    request: {door: admin, action: read}
    expect: denied
