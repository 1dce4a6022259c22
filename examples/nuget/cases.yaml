claims:
  iss: https://token.actions.githubusercontent.com
  aud: nuget.example.com
  sub: repo:acme@1001/widget@2002:ref:refs/heads/main
  repository: acme/widget
  repository_id: "2002"
  repository_owner: acme
  repository_owner_id: "1001"
  ref: refs/heads/main
  ref_type: branch
  event_name: push
  job_workflow_ref: acme/widget/.github/workflows/release.yml@refs/heads/main
cases:
  - name: the release workflow pushes on main
    request: {door: nuget, username: acme-release, package: Acme.Widget, action: push}
    expect: allowed
  - name: but not another team's package
    request: {door: nuget, username: acme-release, package: Contoso.Core, action: push}
    expect: denied
  - name: another branch gets no key
    claims: {ref: refs/heads/experiment}
    request: {door: nuget, username: acme-release}
    expect: denied
    message: branch
  - name: the token is good at no other door
    request: {repository: acme/widget, action: read}
    expect: rejected
    message: audience
