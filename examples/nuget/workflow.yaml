# .github/workflows/release.yml
name: Release
on:
  push:
    branches: [main]
permissions:
  contents: read
  id-token: write
jobs:
  publish:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - run: dotnet pack -o out
      - id: login
        uses: NuGet/login@v1
        with:
          user: acme-release
          token-service-url: https://nuget.example.com/api/v2/token
          audience: nuget.example.com
      - run: dotnet nuget push 'out/*.nupkg' --source https://nuget.example.com/v3/index.json --api-key "$KEY"
        env:
          KEY: ${{ steps.login.outputs.NUGET_API_KEY }}
