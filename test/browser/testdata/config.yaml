storage: {rootDirectory: registry}
history: {enabled: true}
apiKeys: {enabled: true}
admin:
  tokenFile: admin-token
  audiences: [admin]
  groups: [platform]
  viewers: {users: [viewer@example.com]}
  signIn: {entry: company, clientId: console, clientSecretFile: client-secret, scopes: [email, groups]}
nuget:
  audiences: [nuget]
  keyInterval: 0s
  backend: {url: $FEED/v3/index.json, tokenFile: feed-key}
trustPolicies:
  - name: gadget-releases
    username: acme-gadgets
    provider: github
    issuer: https://github.example.com/_services/token
    owner: acme
    ownerId: "1001"
    repository: gadget
    repositoryId: "2003"
    tag: v*
    workflow: release.yml
    packages: [Acme.Gadget, Acme.Gadget.*]
http:
  auth:
    bearer:
      oidc:
        - name: production
          issuer: https://cluster.example.com
          jwksFile: keys.json
          audiences: [registry]
          claimMapping:
            variables:
              - {name: team, expression: "claims['kubernetes.io'].namespace"}
              - {name: account, expression: "claims['kubernetes.io'].serviceaccount.name"}
            username: vars.team + '/' + vars.account
            groups: "[vars.account + 's']"
        - name: github
          issuer: https://github.example.com/_services/token
          jwksFile: keys.json
          audiences: [nuget]
          claims: {repository_owner_id: ["1001"]}
          claimMapping:
            username: "'github:' + claims.repository"
            validations:
              - {expression: "claims.ref.matches('main')", message: only from main}
        - name: company
          issuer: $PROVIDER
          audiences: [admin]
          claimMapping: {username: claims.email, groups: claims.groups}
  accessControl:
    adminPolicy: {groups: [janitors], actions: [read, delete]}
    repositories:
      "**":
        defaultPolicy: [read]
      "${vars.team}/**":
        defaultPolicy: [read]
        policies:
          - groups: [builders]
            actions: [create, update]
            conditions:
              - {expression: "req.tag != 'stable'", message: only the release job moves the tag stable}
