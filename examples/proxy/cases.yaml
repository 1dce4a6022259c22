claims:
  iss: https://token.actions.githubusercontent.com
  aud: registry.example.com
  sub: repo:acme@1001/widget@2002:ref:refs/heads/main
  repository: acme/widget
  repository_owner_id: "1001"
  ref: refs/heads/main
  event_name: push
cases:
  - name: main creates a tag
    request: {repository: acme/widget, action: create, reference: v1}
    expect: allowed
  - name: nobody moves one
    request: {repository: acme/widget, action: update, reference: v1}
    expect: denied
