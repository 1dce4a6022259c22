# The token is issued once per job, and lives as long as the job's timeout.
publish:
  id_tokens:
    CLAIMGATE_ID_TOKEN:
      aud: registry.example.com
  timeout: 30 minutes
  script:
    - echo "$CLAIMGATE_ID_TOKEN" | podman login -u oidc --password-stdin registry.example.com
    - podman build -t "registry.example.com/$CI_PROJECT_PATH:$CI_COMMIT_SHORT_SHA" .
    - podman push "registry.example.com/$CI_PROJECT_PATH:$CI_COMMIT_SHORT_SHA"
