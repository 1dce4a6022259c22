claims:
  iss: https://token.actions.githubusercontent.com
  aud: cache.example.com
  sub: repo:acme@1001/widget@2002:ref:refs/heads/main
  repository: acme/widget
  repository_owner_id: "1001"
  ref: refs/heads/main
  event_name: push
cases:
  - name: main writes
    request: {door: cache, repository: cache, action: create}
    expect: allowed
  - name: another branch does not
    claims: {ref: refs/heads/experiment}
    request: {door: cache, repository: cache, action: create}
    expect: denied
  - name: nor does another organization
    claims: {repository_owner_id: "6666"}
    request: {door: cache, repository: cache, action: create}
    expect: rejected
  - name: anyone reads
    anonymous: true
    request: {door: cache, repository: cache, action: read}
    expect: allowed
  - name: nobody deletes
    request: {door: cache, repository: cache, action: delete}
    expect: denied
    message: allowDelete
