claims:
  iss: https://token.actions.githubusercontent.com
  aud: nuget.example.com
  sub: repo:acme@1001/widget@2002:ref:refs/heads/main
  repository: acme/widget
  repository_owner_id: "1001"
  ref: refs/heads/main
  event_name: push
cases:
  # Trust policies live in the store, so a table sees only whether the token gets as far as them.
  - name: the token is good at the NuGet door
    request: {door: nuget}
    expect: allowed
  - name: and at no other
    request: {repository: acme/widget, action: read}
    expect: rejected
    message: audience
