# Projects of one GitLab group push their own images from protected refs.
storage:
  rootDirectory: /var/lib/claimgate/registry
http:
  address: 0.0.0.0
  # Where callers reach the proxy that ends TLS. Clients send their token to this URL.
  externalUrl: https://registry.example.com
  auth:
    bearer:
      oidc:
        - name: gitlab
          issuer: https://gitlab.com
          audiences: [registry.example.com]
          # A token lives as long as its job's timeout, which the project chooses.
          maxTokenLifetime: 3h
          # The id of the project's own group; list those of subgroups too.
          claims:
            namespace_id: ["11"]
          claimMapping:
            variables:
              - name: project
                expression: claims.project_path.lowerAscii()
            validations:
              # In a merge request's pipeline, the code and the job can belong to different projects.
              - expression: claims.?job_project_id.orValue(claims.project_id) == claims.project_id
                message: pipelines of forks are not trusted
            username: "'gitlab:' + vars.project"
            # GitLab writes its booleans as strings.
            groups: "claims.ref_protected == 'true' ? ['protected'] : []"
  accessControl:
    repositories:
      "${vars.project}/**":
        defaultPolicy: [read]
        policies:
          - groups: [protected]
            actions: [create, update]
