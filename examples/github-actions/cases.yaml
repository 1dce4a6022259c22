claims:
  iss: https://token.actions.githubusercontent.com
  aud: registry.example.com
  sub: repo:acme@1001/Widget@2002:ref:refs/heads/main
  repository: acme/Widget
  repository_owner_id: "1001"
  ref: refs/heads/main
  event_name: push
cases:
  - name: main pushes its own image
    request: {repository: acme/widget, action: create, reference: v1}
    expect: allowed
  - name: the older form of sub passes too
    claims: {sub: "repo:acme/Widget:ref:refs/heads/main"}
    request: {repository: acme/widget, action: update, reference: latest}
    expect: allowed
  - name: a released tag stays where it is
    request: {repository: acme/widget, action: update, reference: v1}
    expect: denied
    message: only latest may be moved
  - name: no push to a sibling's image
    request: {repository: acme/gadget, action: create}
    expect: denied
  - name: no push from a branch
    claims: {ref: refs/heads/experiment}
    request: {repository: acme/widget, action: create}
    expect: denied
  - name: a new owner of the name acme is a stranger
    claims: {repository_owner_id: "6666"}
    expect: rejected
  - name: a fork's pull request is refused
    claims: {event_name: pull_request_target}
    expect: rejected
    message: a fork
