package test

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/claimgate/claimgate/authn/authntest"
	"github.com/claimgate/claimgate/internal/inspect/replay"
	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
)

const recordedPolicy = `
	history: {enabled: true}
	admin: {tokenFile: admin-token}
	storage: {rootDirectory: data}
	http: {auth: {bearer: {oidc: [{$TRUST, name: cluster, audiences: [a], claims: {sub: ["*:team-a:*", "*:team-b:*"]},
	  claimMapping: {username: "claims['kubernetes.io'].namespace"}}]}}}
	accessControl:
	  repositories:
	    team-a/**: {policies: [{users: [team-a], actions: [read, create]}]}
	    team-b/**: {policies: [{users: [team-b], actions: [read]}]}
`

func serveRecorded(t *testing.T, issuer *authntest.Issuer, more string) (s *e2e.Server, config string) {
	dir, config := t.TempDir(), e2e.Trusting(issuer, recordedPolicy)+more
	Write(t, dir, "admin-token", adminToken)
	return e2e.Serve(t, dir, config), config
}

func pod(issuer *authntest.Issuer, namespace string, more ...claims) string {
	return issuer.Token("a", append([]claims{authntest.Kubernetes(namespace, "builder")}, more...)...)
}

func TestWhy(t *testing.T) {
	onBothStores(t, func(t *testing.T, store string) {
		issuer := authntest.NewIssuer(t)
		s, config := serveRecorded(t, issuer, store)
		replica, _ := serveRecorded(t, issuer, store)
		why := func(r e2e.Response, flags ...string) e2e.Result {
			return admin(t, s, append([]string{"why", r.Header.Get("X-Request-Id")}, flags...)...)
		}
		push := func(token string) e2e.Response { return s.Do(t, "POST /v2/team-b/app/blobs/uploads/", token, "") }

		denied := push(pod(issuer, "team-b", claims{"jti": "run-7"})).Want(t, 403)
		Contains(t, s.Audited(t, denied), `"jti":"run-7"`, `"namespace":"team-b"`, `"pod":"builder-7d9c"`, `"node":"node-1"`)
		Lacks(t, s.Audited(t, denied), `"claims"`)
		shown := why(denied).Want(t, 1, "create team-b/app", "pod=builder-7d9c", "pass  signature", "fail  policy", "DENIED", `likely fix  add "create" to repositories["team-b/**"]`)
		Lacks(t, shown.Stdout, "has changed")
		admin(t, s, "history").Want(t, 0)
		Lacks(t, admin(t, replica, "why", "denied (request "+denied.Header.Get("X-Request-Id")+")").Want(t, 1, "DENIED").Stdout, "has changed")

		why(push("")).Want(t, 1, "REJECTED", "send a token")
		why(push("nonsense")).Want(t, 1, "REJECTED", "not a JWT")
		why(push(pod(issuer, "team-c"))).Want(t, 1, "pass  signature", "fail  claims", "namespace=team-c", "add a pattern")
		why(push(pod(issuer, "team-a", claims{"aud": "b", "private": "kept out"})), "--json").Want(t, 1, `"unverified"`, "the caller's word", `expected one of [\"a\"], found [\"b\"]`)
		why(push(pod(issuer, "team-a", claims{"exp": 1, "sub": "\x1b[2J\u202e"}))).Want(t, 1, "fail  times", `sub=\u001b[2J\u202e`)
		why(push(pod(authntest.NewIssuer(t), "team-a", claims{"iss": issuer.URL}))).Want(t, 1, "pass  audience", "fail  signature", "another cluster")
		why(s.Do(t, "GET /v2/UPPER/tags/list", pod(issuer, "team-a"), "")).Want(t, 1, "INVALID")
		why(s.Do(t, "POST /v2/team-a/app/blobs/uploads/", pod(issuer, "team-a"), "")).Want(t, 0, "ALLOWED")
		why(s.Do(t, "POST /v2/team-a/app/blobs/uploads/?from=team-b/app&mount=sha256:"+strings.Repeat("0", 64), pod(issuer, "team-a"), "")).
			Want(t, 1, "read team-b/app", "decision 2 of 2")
		Lacks(t, admin(t, s, "history").Want(t, 0).Stdout, "kept out", "eyJ")
		admin(t, s, "why", "0123456789abcdef").Want(t, 1, "no record has this request id")
		admin(t, s, "why", "0123").Want(t, 2, "16 hexadecimal digits")

		s.Reconfigure(t, strings.Replace(config, "actions: [read]}", "actions: [read, create]}", 1))
		why(denied).Want(t, 1, "The configuration has changed since", "verdict     DENIED", "Under the running configuration", "verdict     ALLOWED")
		s.Reconfigure(t, strings.Replace(config, "enabled: true", "enabled: false", 1))
		why(denied).Want(t, 1, "set history.enabled")
	})
}

func TestReplayShowsWhatAChangeDoes(t *testing.T) {
	t.Parallel()
	issuer := authntest.NewIssuer(t)
	s, config := serveRecorded(t, issuer, "")
	a, b := pod(issuer, "team-a"), pod(issuer, "team-b")
	for range 3 {
		s.Do(t, "GET /v2/team-a/app/manifests/v1", a, "").Want(t, 404)
		s.Do(t, "GET /v2/team-a/app/manifests/v1", b, "").Want(t, 403)
	}
	s.Do(t, "GET /v2/team-a/app/manifests/v1", pod(issuer, "team-c"), "").Want(t, 401)
	s.Do(t, "GET /v2/team-a/app/manifests/v1", "nonsense", "").Want(t, 401)

	history := func(flags ...string) string {
		return admin(t, s, append([]string{"history", "--door", "registry"}, flags...)...).Want(t, 0).Stdout
	}
	Equal(t, "refusals", strings.Count(history("--outcome", "denied", "--username", "team-b", "--repository", "team-a/app", "--since", "1h"), "\n"), 3)
	Equal(t, "limited", strings.Count(history("--limit", "2"), "\n"), 2)
	admin(t, s, "history", "--since", "yesterday").Want(t, 2, "since must be an age")
	admin(t, s, "history", "--door", "registree").Want(t, 1, `"registry"`)
	s.Do(t, "GET /admin/decisions?usrname=a", adminToken, "").Want(t, 400, "usrname")
	Contains(t, s.Do(t, "GET /admin/decisions?limit=1&outcome=denied", adminToken, "").Want(t, 200).Header.Get("Link"), "after=", "outcome=denied")

	records := history()
	run := func(config, records string, flags ...string) e2e.Result {
		args := []string{e2e.Binary(t), "replay", Write(t, t.TempDir(), "new.yaml", config), "--decisions", "-"}
		return e2e.Command{Args: append(args, flags...), Stdin: records}.Run(t)
	}
	changed := strings.NewReplacer("users: [team-a]", "users: [team-b, team-c]", `"*:team-b:*"`, `"*:team-b:*", "*:team-c:*"`).Replace(config)
	run(changed, records).Want(t, 1, "Newly allowed", "Newly refused", "4 newly allowed, 3 newly refused; 0 unchanged, 1 not replayed")
	var report replay.Report
	OK(t, json.Unmarshal([]byte(run(changed, records, "--json").Want(t, 1).Stdout), &report))
	var groups []string
	for _, c := range append(report.NewlyAllowed, report.NewlyRefused...) {
		groups = append(groups, fmt.Sprintln(c.Count, c.Identity, c.Action, c.Repository, c.Rule))
	}
	Equal(t, "groups", strings.Join(groups, ""), `3 team-b read team-a/app repositories["team-a/**"].policies[0]
1 team-c read team-a/app repositories["team-a/**"].policies[0]
3 team-a read team-a/app repositories["team-a/**"]
`)
	Equal(t, "unused", report.Unused, []string{`repositories["team-b/**"].policies[0]`})

	Lacks(t, run(strings.Replace(config, "name: cluster", "name: renamed", 1), records).Want(t, 0, "no change; 7 unchanged").Stdout, "elsewhere")
	run(strings.Replace(config, "name: cluster", "name: cluster, jwksUrl: 'https://moved.test/keys'", 1), records).Want(t, 0, "come from elsewhere\n  cluster\n")
	Lacks(t, run(strings.Replace(config, "name: cluster", "name: cluster, jwksFile: keys.json", 1), records).Want(t, 0).Stdout, "elsewhere")
	run(strings.Replace(config, "audiences: [a]", "audiences: [b]", 1), records).Want(t, 1, "3 newly refused", "audience")
	run(config, "\n"+records[:strings.Index(records, "\n")+20]).Want(t, 2, "standard input: line 3: not JSON")
	run(config, Read(t, filepath.Join(s.Dir, "audit.log"))).Want(t, 2, "set log.auditClaims")
	run(config, "").Want(t, 0, "no decision was replayed")
}

// A server's standard output is a pipe whose reader stalls, or is gone.
func TestBrokenAuditLogStopsNothing(t *testing.T) {
	for _, reader := range []string{"stalls", "exits"} {
		t.Run(reader, func(t *testing.T) {
			t.Parallel()
			config := "http: {address: 127.0.0.1, port: 0}\nlog: {audit: stdout}\ncache: {backend: {url: 'http://127.0.0.1:1'}}"
			cmd := exec.CommandContext(t.Context(), e2e.Binary(t), "serve", Write(t, t.TempDir(), "c.yaml", config))
			out, in, err := os.Pipe()
			OK(t, err)
			defer out.Close()
			cmd.Stdout = in
			log := bufio.NewScanner(Must(cmd.StderrPipe())) // which stalls too, after its first lines
			OK(t, cmd.Start())
			in.Close()
			var listening struct{ Address string }
			for listening.Address == "" && log.Scan() {
				OK(t, json.Unmarshal(log.Bytes(), &listening))
			}
			if reader == "exits" {
				out.Close()
			}

			s := e2e.At(listening.Address)
			Eventually(t, "lost lines are counted", func() bool {
				for range 100 {
					s.Do(t, "PUT /"+strings.Repeat("%01", 2000), "", "")
					s.Do(t, "PUT /"+strings.Repeat("x", 2000), "", "").Want(t, 405)
				}
				return !strings.Contains(s.Do(t, "GET /metrics", "", "").Want(t, 200, `claimgate_log_lines_lost_total{log="audit"}`).Body, `{log="audit"} 0`)
			})
			OK(t, cmd.Process.Signal(syscall.SIGTERM))
			OK(t, cmd.Wait())
		})
	}
}
