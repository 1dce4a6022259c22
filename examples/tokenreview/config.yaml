# GitHub Actions jobs sign in to the Kubernetes API. RBAC then decides what github:deployers may do.
tokenReview:
  enabled: true
  # Without this, the tokens of any door that you add would also open the cluster.
  audiences: [cluster.example.com]
http:
  address: 0.0.0.0
  tls:
    cert: /etc/claimgate/secrets/tls.crt
    key: /etc/claimgate/secrets/tls.key
  auth:
    bearer:
      oidc:
        - issuer: https://token.actions.githubusercontent.com
          audiences: [cluster.example.com]
          claims:
            repository_owner_id: ["1001"]
          claimMapping:
            username: "'github:' + claims.repository"
            groups: "claims.?environment.orValue('') == 'prod' ? ['github:deployers'] : []"
