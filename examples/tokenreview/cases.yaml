claims:
  iss: https://token.actions.githubusercontent.com
  aud: cluster.example.com
  sub: repo:acme@1001/widget@2002:ref:refs/heads/main
  repository: acme/widget
  repository_owner_id: "1001"
  ref: refs/heads/main
  event_name: push
cases:
  - name: a job in the prod environment is a deployer
    claims: {environment: prod}
    request: {door: tokenReview}
    expect: allowed
    groups: ["github:deployers"]
  - name: other jobs are known, but in no group
    request: {door: tokenReview}
    expect: allowed
    username: github:acme/widget
    groups: []
