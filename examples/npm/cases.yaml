claims:
  iss: https://token.actions.githubusercontent.com
  aud: npm:npm.example.com
  sub: repo:acme/widget:ref:refs/heads/main
  repository: acme/widget
  repository_id: "2002"
  repository_owner: acme
  repository_owner_id: "1001"
  ref: refs/heads/main
  ref_type: branch
  event_name: push
  job_workflow_ref: acme/widget/.github/workflows/release.yml@refs/heads/main
cases:
  - name: the release workflow publishes on main
    request: {door: npm, package: "@acme/widget", action: push}
    expect: allowed
  - name: and the other packages of its workspace
    request: {door: npm, package: "@acme/widget-cli", action: push}
    expect: allowed
  - name: but not another team's
    request: {door: npm, package: "@acme/gadget", action: push}
    expect: denied
  - name: nor from another branch
    claims: {ref: refs/heads/experiment}
    request: {door: npm, package: "@acme/widget", action: push}
    expect: denied
    message: branch
  - name: it cannot unpublish
    request: {door: npm, package: "@acme/widget", action: unpublish}
    expect: denied
  - name: a new repository of the same name gets nothing
    claims: {repository_id: "9009"}
    request: {door: npm, package: "@acme/widget", action: push}
    expect: denied
    message: no trust policy
  - name: another repository of acme installs
    claims: {repository: acme/shop, repository_id: "2003", sub: "repo:acme/shop:pull_request"}
    request: {door: npm, package: "@acme/widget", action: read}
    expect: allowed
  - name: another owner's does not
    claims: {repository_owner_id: "7"}
    request: {door: npm, package: "@acme/widget", action: read}
    expect: rejected
