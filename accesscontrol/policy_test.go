package accesscontrol_test

import (
	"context"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	ac "github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/celmap"
	. "github.com/claimgate/claimgate/internal/testkit"
)

var tokens = Must(authn.New(authn.Config{OIDC: []authn.Issuer{{
	Issuer: "https://issuer.test", Audiences: []string{"aud"},
	ClaimMapping: celmap.Config{Variables: []celmap.Variable{{Name: "team", Expression: "claims.team"}}, Username: "claims.sub", Groups: "claims.groups"},
}}}))

func user(name string, team any, groups ...string) authn.Identity {
	claims := JSON(map[string]any{"iss": "https://issuer.test", "aud": "aud", "sub": name, "team": team, "groups": groups})
	return Must(tokens.InsecureAssume(context.Background(), authn.Assumption{Claims: []byte(claims)}))
}

func compile(t *testing.T, text string) *ac.Policy {
	t.Helper()
	var cfg ac.Config
	OK(t, json.Unmarshal([]byte(text), &cfg))
	policy, err := ac.Compile(cfg)
	OK(t, err)
	return policy
}

// letters returns the initials of the actions that id may do.
func letters(policy *ac.Policy, id authn.Identity, repository string) string {
	var allowed string
	for _, action := range []ac.Action{ac.Read, ac.Create, ac.Update, ac.Delete} {
		if policy.Decide(context.Background(), id, ac.Request{Action: action, Repository: repository}).Allowed {
			allowed += string(action[:1])
		}
	}
	return allowed
}

func TestPrecedence(t *testing.T) {
	policy := compile(t, `{"groups": {"static": {"users": ["carol"]}}, "adminPolicy": {"groups": ["admins"], "actions": ["delete"]}, "repositories": {
		"**": {"defaultPolicy": ["read", "detectManifestCollision"]},
		"secret/**": {},
		"public/**": {"anonymousPolicy": ["read"]},
		"lib/**": {"policies": [{"groups": ["static"], "actions": ["create"]}, {"users": [""], "groups": [""], "actions": ["read"]}]},
		"a/*/*": {"defaultPolicy": ["delete"]}, "a/b/*": {"defaultPolicy": ["update"]},
		"x/*/z": {"defaultPolicy": ["read", "create"]}, "x/y/*": {"defaultPolicy": ["create", "update"]},
		"teams/${vars.team}/**": {"defaultPolicy": ["create"]}, "teams/a/hr": {},
		"teams/*/**": {"defaultPolicy": ["read"]}, "teams/*/lock": {},
		"{${vars.team},shared}/prod/**": {"defaultPolicy": ["delete"]},
		"home/${username}": {"defaultPolicy": ["update"]}}}`)
	alice, anonymous := user("alice", "a"), authn.Identity{}
	for _, c := range []struct {
		id               authn.Identity
		repository, want string
	}{
		{alice, "app", "r"}, {anonymous, "app", ""}, {alice, "secret", ""}, {alice, "secret/x", ""}, {alice, "secrets", "r"},
		{user("root", "", "admins"), "secret/x", "d"}, {anonymous, "public/x", "r"}, {alice, "public/x", ""},
		{user("carol", ""), "lib/x", "c"}, {anonymous, "lib/x", ""},
		{alice, "a/b/c", "u"}, {alice, "x/y/z", "c"},
		{alice, "teams/a/x", "c"}, {alice, "teams/b/x", "r"}, {alice, "teams/a/hr", ""}, {user("u", 42), "teams/42/x", "c"},
		{user("u", "a/b"), "teams/a/b/x", "c"}, {user("u", "a-very-long-name"), "teams/a-very-long-name/lock", ""},
		{user("u", "*"), "teams/b/x", "r"}, {user("u", "{a,b}"), "teams/b/x", "r"}, {user("u", ""), "teams/x", "r"}, {user("u", nil), "teams/null/x", "r"},
		{alice, "home/alice", "u"}, {user("al*", ""), "home/alice", "r"},
		{user("u", "red"), "red/prod", "d"}, {user("u", "Red"), "red/prod", "r"}, {user("u", "Red"), "shared/prod", "d"}, {user("u", nil), "shared/prod/x", "d"},
		{alice, "app/../secret", ""}, {alice, "", ""},
	} {
		Equal(t, c.id.Username()+" on "+c.repository, letters(policy, c.id, c.repository), c.want)
	}
	Equal(t, "ties", policy.Ties(), [][2]string{{"x/*/z", "x/y/*"}})
	Equal(t, "the zero policy", letters(&ac.Policy{}, alice, "app"), "")
	Equal(t, "no policy", letters(ac.AllowAuthenticated(), alice, "app")+"/"+letters(ac.AllowAuthenticated(), anonymous, "app"), "rcud/")
	Equal(t, "narrowed", letters(ac.AllowAuthenticated(), alice.Within(Must(authn.ParseScopes("repository:app:push"))), "app"), "cu")
}

func TestDetectsCollisions(t *testing.T) {
	policy := compile(t, `{"adminPolicy": {"users": ["root"], "actions": ["delete"]}, "repositories": {
		"**": {"defaultPolicy": ["detectManifestCollision"], "anonymousPolicy": ["detectManifestCollision"]},
		"app/**": {"policies": [{"groups": ["dev"], "actions": ["detectManifestCollision"]}]}}}`)
	dev, other := user("alice", "", "dev"), user("bob", "")
	Equal(t, "by default", policy.DetectsCollisions(other, "lib"), true)
	Equal(t, "by a group", []bool{policy.DetectsCollisions(dev, "app"), policy.DetectsCollisions(other, "app")}, []bool{true, false})
	Equal(t, "an admin", policy.DetectsCollisions(user("root", ""), "lib"), false)
	Equal(t, "it grants nothing", []any{letters(policy, dev, "app"), policy.AdmitsAnonymous()}, []any{"", false})
}

func TestConditions(t *testing.T) {
	request := ac.Request{
		Action: ac.Create, Repository: "app", Reference: "v1", Method: "PUT", UserAgent: "ua", ClientIP: "10.0.0.1",
		ForwardedFor: []string{"a", "b"}, TLSVersion: "1.3", Time: time.Date(2030, 1, 1, 9, 0, 0, 0, time.UTC),
	}
	decide := func(expression string, r ac.Request) ac.Decision {
		return compile(t, `{"groups": {"s": {"users": ["alice"]}}, "adminPolicy": {"groups": ["s"]}, "repositories": {"**": {"policies": [
			{"users": ["alice"], "actions": ["create"], "conditions": [{"expression": "true"}, {"expression": `+JSON(expression)+`, "message": "no"}]}]}}}`).
			Decide(t.Context(), user("alice", "a", "dev"), r)
	}
	for _, expression := range []string{
		"req.time.getHours() == 9", "req.method == 'PUT' && req.userAgent == 'ua'", "req.action == 'create' && req.repository == 'app'",
		"[req.reference, req.referenceType, req.tag, req.digest] == ['v1', 'tag', 'v1', '']",
		"req.user.username == 'alice' && req.user.groups == ['dev', 's']", "!req.auth.anonymous && req.auth.admin",
		"cidr('10.0.0.0/8').containsIP(req.client.ip) && req.client.forwardedFor == ['a', 'b']",
		"req.tls.enabled && req.tls.version == '1.3'", "req.claims.sub == 'alice' && vars.team == 'a'",
	} {
		Equal(t, expression, decide(expression, request), ac.Decision{Allowed: true, Rule: `repositories["**"].policies[0]`})
	}
	request.Reference = "sha256:abc"
	Equal(t, "digest", decide("[req.referenceType, req.tag, req.digest] == ['digest', '', 'sha256:abc']", request).Allowed, true)
	request.Unseen = ac.UnseenReference
	for expression, reason := range map[string]string{"false": "is false", "req.claims.absent != 'x'": "no such key",
		"req.tag != 'latest'": "cannot be known", "req.?tag != optional.of('stable')": "cannot be known"} {
		got := decide(expression, request)
		Equal(t, expression, []any{got.Allowed, got.Message, got.Rule}, []any{false, "no", `repositories["**"].policies[0].conditions[1]`})
		Contains(t, got.Reason, reason)
	}
}

func TestCompileReportsEveryProblem(t *testing.T) {
	_, err := ac.Compile(ac.Config{
		AdminPolicy: &ac.Rule{Actions: []ac.Action{"push"}, Conditions: []ac.Condition{{Expression: "req.tag =="}}},
		Repositories: map[string]ac.Repository{
			"a[": {DefaultPolicy: []ac.Action{"raed"}}, "${var.x}": {}, "[${username}]": {}, "[]${username}]": {}, "": {},
		},
	})
	ErrorWith(t, err, `repositories["a["]: not a valid glob`, `defaultPolicy[0]: unknown action "raed"; did you mean "read"`, "unknown placeholder",
		`"[${username}]"]: a placeholder may not stand in`, `"[]${username}]"]: a placeholder may not stand in`, "empty",
		`adminPolicy.actions[0]: unknown action "push"; did you mean "create" and "update"`, "adminPolicy.conditions[0].expression: at 1:11")
}

func TestPatternsAreLimited(t *testing.T) {
	cfg := ac.Config{Repositories: map[string]ac.Repository{}}
	for i := range 200_001 {
		cfg.Repositories[strconv.Itoa(i)] = ac.Repository{}
	}
	_, err := ac.Compile(cfg)
	ErrorWith(t, err, "200001 patterns are more than the limit of 200000")
}

func TestExplainSuggestsAFix(t *testing.T) {
	id := Must(Must(authn.New(authn.Config{OIDC: []authn.Issuer{{Issuer: "https://i.test", Audiences: []string{"a"}}}})).
		InsecureAssume(t.Context(), authn.Assumption{Claims: []byte(`{"iss":"https://i.test","aud":"a","sub":"s"}`)}))
	for fix, repositories := range map[string]string{
		"the policy lists the bare subject, but the username is iss/sub": `"**": {"policies": [{"users": ["s"], "actions": ["read"]}]}`,
		`add "read" to`:                `"**": {"policies": [{"users": ["https://i.test/s"], "actions": ["create"]}]}`,
		`repeat it under "app/**"`:     `"**": {"defaultPolicy": ["read"]}, "app/**": {}`,
		"only for callers without":     `"**": {"anonymousPolicy": ["read"]}`,
		"users are compared literally": `"**": {"policies": [{"users": ["*"], "actions": ["read"]}]}`,
		"* stops at a slash":           `"*": {"defaultPolicy": ["read"]}`,
	} {
		var trace celmap.Trace
		decision := compile(t, `{"repositories": {`+repositories+`}}`).Explain(t.Context(), id, ac.Request{Action: ac.Read, Repository: "app/web"}, &trace)
		Equal(t, "allowed", decision.Allowed, false)
		Contains(t, fmt.Sprint(trace.Steps), fix)
	}
}

func TestDecideDoesNotAllocate(t *testing.T) {
	policy := compile(t, `{"repositories": {"**": {}, "team/**": {"policies": [{"groups": ["dev"], "actions": ["read"]}]}}}`)
	id := user("alice", "", "dev")
	Equal(t, "allocations", testing.AllocsPerRun(100, func() {
		for _, action := range [...]ac.Action{ac.Read, ac.Delete} {
			policy.Decide(context.Background(), id, ac.Request{Action: action, Repository: "team/app"})
		}
	}), 0)
}

func Example() {
	policy, err := ac.Compile(ac.Config{Repositories: map[string]ac.Repository{
		"public/**":        {AnonymousPolicy: []ac.Action{ac.Read}},
		"public/drafts/**": {},
	}})
	if err != nil {
		panic(err)
	}
	for _, repository := range strings.Fields("public/app public/drafts/app") {
		decision := policy.Decide(context.Background(), authn.Identity{}, ac.Request{Action: ac.Read, Repository: repository})
		fmt.Println(decision.Allowed, decision.Rule)
	}
	// Output:
	// true repositories["public/**"].anonymousPolicy
	// false repositories["public/drafts/**"]
}
