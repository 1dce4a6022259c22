package lint_test

import (
	"testing"

	. "github.com/claimgate/claimgate/internal/testkit"
)

// twoIssuers returns entries whose usernames start with a: and b:.
func twoIssuers(a, b string) string {
	return issuers(`{username: "'a:' + claims.sub", `+a+"}", `{username: "'b:' + claims.sub", `+b+"}")
}

func variable(name, expression string) string {
	return "variables: [{name: " + name + `, expression: "` + expression + `"}]`
}

func TestGroupsWhereverTheyAreReliedOn(t *testing.T) {
	rule := func(names, expression string) string {
		return repositories(`app: {policies: [{` + names + `, actions: [read], conditions: [{expression: "` + expression + `"}]}]}`)
	}
	exchange := func(expression string) string {
		return "\nexchange: {audiences: [a], rules: [{expression: \"request.permission == 'issues:read' && " + expression + `"}]}`
	}
	const admins, both, onApp = "groups: ['a:admins']", "users: ['a:x', 'b:x']", `[read] on "app"`
	for section, gives := range map[string]string{
		"\nadmin: {audiences: [a], groups: ['a:admins']}":            "what admin.groups allows",
		"\nadmin: {audiences: [a], viewers: {groups: ['a:admins']}}": "what admin.viewers.groups allows",
		"\nadmin: {audiences: [a], groups: ['b:admins']}":            "",

		exchange("'a:admins' in user.groups"):                                   "what exchange.rules[0].expression allows",
		exchange("user.groups.exists(g, g.endsWith(':admins'))"):                "what exchange.rules[0].expression allows",
		exchange("'a:admins' in user.groups && claims.iss == 'https://0.test'"): "",

		rule(both, "'a:admins' in req.user.groups"):                                      onApp,
		rule(both, "(req.tag == '' || 'a:admins' in req.user.groups) && req.claims.ok"):  onApp,
		rule(both, "req.user.groups.exists(g, g in ['x', 'a:admins'])"):                  onApp,
		rule(both, "req.user.groups.exists(g, g.startsWith('a:'))"):                      onApp,
		rule(both, "!('a:admins' in req.user.groups)"):                                   "",
		rule(both, "'a:admins' in req.claims.groups"):                                    "",
		rule("users: ['a:x']", "'a:admins' in req.user.groups"):                          "",
		rule(admins, "req.user.username != 'b:bob'"):                                     onApp,
		rule(admins, "req.user.username.endsWith(':ci')"):                                onApp,
		rule(admins, "req.user.username.matches('^(a|b):ci$')"):                          onApp,
		rule(admins, "req.claims.iss in ['https://0.test', 'https://1.test']"):           onApp,
		rule(admins, "req.claims.iss == 'https://0.test' || req.action == 'read'"):       onApp,
		rule(admins, "req.claims.iss == 'https://0.test' && req.claims.ok"):              "",
		rule(admins, "req.claims.iss == 'https://1.test'"):                               "",
		rule(admins, "req.user.username.startsWith('a:')"):                               "",
		rule(admins, "!req.user.username.startsWith('b:')"):                              "",
		rule(admins, "req.claims.iss == 'https://0.test' || req.user.username == 'a:x'"): "",
		rule(admins, "vars.home == 'a'"):                                                 "",
	} {
		owner := `groups: "['a:admins']", ` + variable("home", "'a'")
		if got := warningsOf(t, twoIssuers(owner, "groups: claims.g")+section); gives == "" {
			Lacks(t, section+got, "can choose")
		} else {
			Contains(t, section+got, `oidc[1].claimMapping.groups: its tokens can choose their groups, and so take "a:admins"`, "that gives them "+gives)
		}
		Lacks(t, section+warningsOf(t, twoIssuers(owner, `groups: "claims.g.map(g, 'b-' + g + '!')"`)+section), "can choose")
	}
}

func TestGroupsOfAnEntryThatTheDoorShutsOut(t *testing.T) {
	const config = `http: {auth: {bearer: {oidc: [{issuer: 'https://a.test', audiences: [admin], claimMapping: {groups: "['admins']"}},
  {name: sso, issuer: 'https://b.test', audiences: [other], claimMapping: {groups: claims.g}}]}}}
admin: {audiences: [admin], groups: [admins]`
	Lacks(t, warningsOf(t, config+"}"), "can choose")
	Contains(t, warningsOf(t, config+", signIn: {entry: sso, clientId: c}}"), "can choose")
}

func TestVariablesInConditions(t *testing.T) {
	policy := repositories(`app: {policies: [{users: ['a:x', 'b:x'], actions: [read], conditions: [{expression: "vars.team == 'ops'"}]}]}`)
	free := variable("team", "claims.t")
	Contains(t, warningsOf(t, twoIssuers(variable("team", "'ops'"), free)+policy), `oidc[1].claimMapping.variables: its tokens can choose vars.team, and so take "ops"`)
	Equal(t, "a prefix", warningsOf(t, twoIssuers(variable("team", "'ops'"), variable("team", "'b-' + claims.t"))+policy), "")
	Equal(t, "nobody's own", warningsOf(t, twoIssuers(free, free)+policy), "")
}

func TestPlaceholdersUnderDifferentNames(t *testing.T) {
	const crossed = "'t/${vars.team}/*/x': W, 't/${vars.ns}/**': W"
	for _, c := range []struct{ team, ns, policy, want string }{
		{"claims.t", "claims.n", crossed, `"t/${vars.ns}/**" gives them "t/example/x/x" (where vars.ns is "example"), which "t/${vars.team}/*/x" gives to those where vars.team is "example"`},
		{"'a-' + claims.t", "claims.n", crossed, `oidc[1].claimMapping.variables: its tokens can choose vars.ns, and so reach the repositories of http.auth.bearer.oidc[0]`},
		{"claims.t", "claims.n", "'teams/${vars.team}/**': W, '${vars.ns}/**': W", `(where vars.ns is "teams")`},
		{"'a-' + claims.t", "'b-' + claims.n", crossed, ""},
		{"'ops'", "'ops'", crossed, ""},
		{"claims.t", "claims.n", "'a/${vars.team}/**': W, 'b/${vars.ns}/**': W", ""},
		{"claims.t", "claims.n", "'t/${vars.team}/**': W, 't/${vars.ns}/secrets/**': {}", ""},
	} {
		got := warningsOf(t, twoIssuers(variable("team", c.team), variable("ns", c.ns))+repositories(c.policy))
		Equal(t, c.team+c.policy+got, got != "", c.want != "")
		Contains(t, got, c.want)
	}
}
