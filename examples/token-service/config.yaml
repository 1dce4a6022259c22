# claimgate as the realm of a stock registry; see registry.yml for that side.
tokenService:
  issuer: claimgate
  services: [registry.example.com]
  signingKeyFile: /etc/claimgate/secrets/signing.key
  certificateFile: /etc/claimgate/secrets/signing.crt
http:
  address: 0.0.0.0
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
            actions: [create, update]
