version: 0.1
http:
  addr: 127.0.0.1:5000
storage:
  filesystem:
    rootdirectory: /var/lib/registry
auth:
  claimgate:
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
