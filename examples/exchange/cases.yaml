claims:
  iss: https://token.actions.githubusercontent.com
  aud: https://sts.example.com
  sub: repo:acme@1001/widget@2002:ref:refs/heads/main
  repository: acme/widget
  repository_owner_id: "1001"
  ref: refs/heads/main
  event_name: push
cases:
  - name: widget writes to itself and the site
    request: {service: github, repositories: [acme/widget, acme/site], permissions: ["contents:write"]}
    expect: allowed
  - name: one pair too many spoils the request
    request: {service: github, repositories: [acme/widget], permissions: ["contents:write", "issues:read"]}
    expect: denied
    message: issues:read on acme/widget
  - name: widget deploys
    request: {service: oxide, silo: "https://silo.example.com", duration: 600}
    expect: allowed
  - name: other repositories do not
    claims: {repository: acme/toy}
    request: {service: oxide, silo: "https://silo.example.com", duration: 600}
    expect: denied
