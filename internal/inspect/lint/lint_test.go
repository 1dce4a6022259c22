package lint_test

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/claimgate/claimgate/internal/doors"
	"github.com/claimgate/claimgate/internal/inspect/lint"
	. "github.com/claimgate/claimgate/internal/testkit"
)

// Each case has a configuration that must get the warning, and its remedy, which must not.
func TestWarnings(t *testing.T) {
	entries := func(list ...string) string {
		return "http: {auth: {bearer: {oidc: [{audiences: [a], " + strings.Join(list, "}, {audiences: [a], ") + "}]}}}\n"
	}
	const own, hub = "issuer: 'https://i.test', ", "issuer: 'https://token.actions.githubusercontent.com', "
	validating := func(issuer, expression string) string {
		return entries(issuer + `claimMapping: {variables: [{name: id, expression: "claims.?repository_owner_id.orValue('')"}], validations: [{expression: "` + expression + `"}]}`)
	}
	policy := func(door, repositories string) string {
		return entries(own) + door + "\naccessControl: {repositories: {" + repositories + "}}"
	}
	condition := func(expression string) string {
		return `a: {policies: [{actions: [read], conditions: [{expression: "` + expression + `"}]}]}`
	}
	const realm, ingress = "tokenService: {issuer: i, services: [s], signingKeyFile: k}", "forwardAuth: {proxy: nginx}"
	for _, c := range []struct{ warning, risky, sound string }{
		{"no tenant is pinned", entries(hub), entries(hub + "claims: {repository_owner_id: [1]}")},
		{"no tenant is pinned", entries(hub + "claims: {sub: ['repo:*']}"), entries(hub + "claims: {sub: ['repo:acme@1/*']}")},
		{"no tenant is pinned", entries(hub + "claims: {repository: ['acme*']}"), entries(hub + "claims: {repository: ['acme/*']}")},
		{"no tenant is pinned", validating(hub, "vars.id != '1'"), validating(hub, "claims.ref == 'x' && vars.id in ['1']")},
		{"no tenant is pinned", validating(hub, "vars.id == '1' || claims.ref == 'x'"), validating(hub, "vars.id == '1' || '2' == claims['repository_id']")},
		{"no tenant is pinned", entries("issuer: 'https://gitlab.com'"), entries("issuer: 'https://gitlab.example.com'")},
		{"no tenant is pinned", entries("issuer: 'https://accounts.google.com'"), entries("issuer: 'https://accounts.google.com', claims: {email: ['*@acme.test']}")},
		{"no tenant is pinned", entries("issuer: 'https://agent.buildkite.com'"), entries("issuer: 'https://agent.buildkite.com', claims: {organization_slug: [a]}")},
		{"trusts the name in repository_owner", entries(hub + "claims: {repository_owner: [acme]}"), entries(hub + "claims: {repository_owner: [acme], repository_owner_id: [1]}")},
		{"trusts the name in project_path", entries(own + "claimMapping: {username: claims.project_path}"), entries(own + "claimMapping: {username: claims.project_id}")},
		{"misses GitHub's new sub", entries(hub + "claims: {sub: ['repo:acme/*']}"), entries(hub + "claims: {sub: ['repo:acme/*', 'repo:acme@1/*']}")},
		{"misses GitHub's new sub", validating(hub, "claims.sub.startsWith('repo:acme/')"), validating(hub, "claims.sub.startsWith('repo:acme@1/')")},
		{"legacy Secret tokens", validating(own, "claims['kubernetes.io/serviceaccount/namespace'] == 'a'"), validating(own, "claims['kubernetes.io'].namespace == 'a'")},
		{"same username", entries(own+"jwksUrl: 'https://a.test'", own+"jwksUrl: 'https://b.test'"), entries(own, own, hub)},
		{"same username", entries(own+"claimMapping: {username: claims.sub}", hub), entries(own+`claimMapping: {username: "'a:' + claims.sub"}`, hub)},
		{"unanchored", validating(own, "claims.sub.matches('main')"), validating(own, "claims.sub.matches('^main$')")},
		{"unanchored", validating(own, "matches(claims.sub, '^a|b$')"), validating(own, "claims.sub.matches('^(a|b)$') && claims.sub.matches('^a$|^b.*$')")},
		{"vars.team is not defined", validating(own, "vars.team == 'a'"), validating(own, "vars.id == 'a'")},
		{"no repository name has", policy("", "'Secret/**': {}"), policy("", "'{a,b}/${vars.Team}/[!A]*': {}")},
		{"no repository name has", policy("", "'secret/** ': {}"), policy("", "'secret/**': {}")},
		{"are tied", policy("", "'a/*/c': {}, 'a/b/*': {}"), policy("", "'a/*/c': {}, 'a/*/d': {}, 'b/**': {}, 'c/**': {}")},
		{"tokenService cannot enforce a condition", policy(realm, condition("req.tag != 'x'")), policy("", condition("req.tag != 'x'"))},
		{"tokenService cannot enforce create", policy(realm, "a: {defaultPolicy: [create]}"), policy(realm, "a: {defaultPolicy: [create, update]}")},
		{"tokenService cannot enforce create", policy(realm, "cache: {defaultPolicy: [create]}"), policy(realm+"\ncache: {backend: {url: 'http://c'}}", "cache: {defaultPolicy: [create]}")},
		{"forwardAuth cannot enforce create", policy(ingress, "a: {policies: [{actions: [create]}]}"), policy(ingress+"\nregistry: {backend: {url: 'http://r'}}", "a: {policies: [{actions: [create]}]}")},
		{"forwardAuth cannot enforce a condition", policy(ingress, condition("req.tls.enabled")), policy(ingress, condition("req.tag == ''"))},
		{"no entry defines vars.team", policy("", condition("vars.team == 'a'")), policy("", condition("req.action == 'a'"))},
		{"is no time zone", policy("", condition("req.time.getHours('Europe/Lisboa') > 8")), policy("", condition("req.time.getHours('UTC') > req.time.getDate('+01:00')"))},
		{"has no field", policy("", condition("req.tags == []")), policy("", condition("req.claims.sub == ''"))},
		{"skipIssuerVerification", entries(own + "skipIssuerVerification: true"), entries(own)},
		{"admits nobody", entries(own) + "registry: {audiences: [b]}", entries(own) + "registry: {audiences: [a]}"},
	} {
		Contains(t, warningsOf(t, c.risky), c.warning)
		Lacks(t, warningsOf(t, c.sound), c.warning)
	}
}

func warningsOf(t *testing.T, text string) string {
	t.Helper()
	cfg, err := doors.Files(Write(t, t.TempDir(), "c.yaml", text)).Load()
	OK(t, err)
	_, err = cfg.Policy()
	OK(t, err)
	return strings.Join(lint.Warnings(cfg), "\n")
}

func TestExamplesGetNoWarning(t *testing.T) {
	paths := append(Must(filepath.Glob("../../../examples/*/config.yaml")), "../../../config.json.example")
	Equal(t, "the examples are there", len(paths) > 10, true)
	for _, path := range paths {
		Equal(t, path, strings.Join(lint.Warnings(Must(doors.Files(path).Load())), "\n"), "")
	}
}
