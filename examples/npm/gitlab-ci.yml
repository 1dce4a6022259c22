# .gitlab-ci.yml, for a trust policy with provider: gitlab
publish:
  image: node:24
  rules:
    - if: $CI_COMMIT_BRANCH == "main"
  id_tokens:
    NPM_ID_TOKEN:
      aud: npm:npm.example.com
  script:
    - npm publish --registry https://npm.example.com/
