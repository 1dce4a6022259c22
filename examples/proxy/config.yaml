# claimgate in front of a registry that only it can reach.
registry:
  backend:
    url: https://registry.internal.example.com
    username: claimgate
    passwordFile: /etc/claimgate/secrets/password
http:
  address: 0.0.0.0
  # Where clients reach it, through an ingress that ends TLS. They send their tokens there.
  externalUrl: https://registry.example.com
  auth:
    bearer:
      oidc:
        - issuer: https://token.actions.githubusercontent.com
          audiences: [registry.example.com]
          claims:
            repository_owner_id: ["1001"]
          claimMapping:
            username: "'github:' + claims.repository"
            groups: "claims.ref == 'refs/heads/main' && claims.event_name == 'push' ? ['release'] : []"
  accessControl:
    repositories:
      "acme/**":
        defaultPolicy: [read]
        policies:
          - groups: [release]
            actions: [create]
