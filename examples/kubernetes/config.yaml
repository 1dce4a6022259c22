# claimgate inside the cluster whose pods it serves. Each namespace gets its own tree.
storage:
  rootDirectory: /var/lib/claimgate/registry
http:
  address: 0.0.0.0
  auth:
    bearer:
      oidc:
        - name: cluster
          # kubectl get --raw /.well-known/openid-configuration shows yours.
          issuer: https://kubernetes.default.svc.cluster.local
          # Never the API server's audience: those tokens also open the cluster.
          audiences: [registry.example.com]
          # The API server shows its keys only to service accounts, and its
          # discovery document often names a node's address.
          jwksUrl: https://kubernetes.default.svc/openid/v1/jwks
          certificateAuthorityFile: /var/run/secrets/kubernetes.io/serviceaccount/ca.crt
          tokenFile: /var/run/secrets/kubernetes.io/serviceaccount/token
          maxTokenLifetime: 2h
          claimMapping:
            variables:
              - name: team
                expression: claims['kubernetes.io'].namespace
              - name: account
                expression: claims['kubernetes.io'].serviceaccount.name
            username: "'k8s:' + vars.team + ':' + vars.account"
            groups: "vars.account == 'builder' ? ['builders'] : []"
  accessControl:
    metrics:
      users: [k8s:monitoring:prometheus]
    repositories:
      "base/**":
        defaultPolicy: [read]
      "teams/${vars.team}/**":
        defaultPolicy: [read]
        policies:
          - groups: [builders]
            actions: [create, update]
