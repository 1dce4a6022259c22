package test

import (
	"bufio"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/claimgate/claimgate/authn/authntest"
	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
	"github.com/claimgate/claimgate/internal/testkit/fake"
)

// forUser returns a configuration that maps tokens to username, and lets alice read.
func forUser(issuer *authntest.Issuer, username, http string) string {
	return e2e.Trusting(issuer, `
		http: {`+http+` auth: {bearer: {oidc: [{$TRUST, name: ci, audiences: [a], claimMapping: {username: "`+username+`"}}]}}}
		accessControl: {metrics: {users: [alice]}, repositories: {"**": {policies: [{users: [alice], actions: [read]}]}}}`)
}

func TestReload(t *testing.T) {
	t.Parallel()
	issuer, dir := authntest.NewIssuer(t), t.TempDir()
	alice, bob := forUser(issuer, "'alice'", ""), forUser(issuer, "'bob'", "")
	// This is how the kubelet lays out a ConfigMap.
	swap := func(version, config string) {
		Write(t, dir, version+"/config.yaml", config)
		OK(t, os.Symlink(version, filepath.Join(dir, "..next")))
		OK(t, os.Rename(filepath.Join(dir, "..next"), filepath.Join(dir, "..data")))
	}
	swap("..1", alice)
	OK(t, os.Symlink("..data/config.yaml", filepath.Join(dir, "config.yaml")))
	s, token := e2e.Serve(t, dir, alice), issuer.Token("a")
	mayRead := func(want bool) {
		t.Helper()
		s.Do(t, "GET /v2/app/tags/list", token, "").Want(t, map[bool]int{true: 404, false: 403}[want])
	}
	mayRead(true)
	issuer.Close() // the keys must outlast every reload

	stop := make(chan struct{})
	var load sync.WaitGroup
	load.Go(func() {
		for range 20_000 {
			select {
			case <-stop:
				return
			default:
				s.Do(t, "GET /v2/", token, "").Want(t, 200)
			}
		}
	})
	s.AwaitReload(t, func() { swap("..2", bob) })
	mayRead(false)
	s.AwaitReload(t, func() { OK(t, os.Rename(Write(t, dir, "saved", alice), filepath.Join(dir, "config.yaml"))) })
	mayRead(true)
	close(stop)
	load.Wait()

	cutShort, _, _ := strings.Cut(bob, "accessControl")
	for i, bad := range []string{bob + "\ntypo: 1", "", cutShort} {
		Write(t, dir, "config.yaml", bad)
		s.AwaitOutput(t, "reload failed", i+1)
		mayRead(true)
	}
	s.Do(t, "GET /metrics", token, "").Want(t, 200, `claimgate_reloads_total{result="error"} 3`, "claimgate_config_current 0")
	s.Reconfigure(t, bob+"\nstore: {path: elsewhere}")
	mayRead(false)
	Contains(t, s.Output(), `"settings":["store"]`, "need a restart", "unknown key")

	OK(t, os.Rename(filepath.Join(dir, "audit.log"), filepath.Join(dir, "audit.old")))
	s.AwaitReload(t, func() { OK(t, s.Signal(syscall.SIGHUP)) })
	Contains(t, s.Audited(t, s.Do(t, "GET /v2/", token, "")), `"username":"bob"`)
}

func TestTLSCertificatesRotate(t *testing.T) {
	t.Parallel()
	issuer, dir := authntest.NewIssuer(t), t.TempDir()
	install := func() *http.Transport {
		key, roots := NewECKey(), x509.NewCertPool()
		Write(t, dir, "crt", key.CertPEM)
		Write(t, dir, "key", key.KeyPEM)
		roots.AppendCertsFromPEM([]byte(key.CertPEM))
		return &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, DisableKeepAlives: true, ForceAttemptHTTP2: true}
	}
	transport := install()
	config := strings.Replace(forUser(issuer, "'alice'", "tls: {cert: crt, key: key},"), "[read]}", `[read], conditions: [{expression: "req.tls.version == '1.3'"}]}`, 1)
	s := e2e.Serve(t, dir, config)
	s.Transport = transport
	Contains(t, s.Do(t, "GET /v2/", "", "").Want(t, 401).Header.Get("WWW-Authenticate"), `realm="https://`+s.Host+`/auth/token"`)
	s.AwaitReload(t, func() { s.Transport = install() })
	s.Do(t, "GET /v2/app/tags/list", issuer.Token("a"), "").Want(t, 404)

	// They go on rotating while the configuration is broken.
	Write(t, dir, "config.yaml", "{")
	s.AwaitOutput(t, "reload failed", 1)
	transport = install()
	Eventually(t, "the new certificate is served", func() bool {
		resp, err := (&http.Client{Transport: transport}).Get(s.URL + "/livez")
		return err == nil && resp.Body.Close() == nil
	})
}

func TestAuditMetricsAndReadiness(t *testing.T) {
	t.Parallel()
	issuer, down := authntest.NewIssuer(t), authntest.NewIssuer(t)
	down.Intercept(func(w http.ResponseWriter, _ *http.Request) bool {
		w.WriteHeader(http.StatusBadGateway)
		return true
	})
	more := e2e.Trusting(down, "oidc: [{$TRUST, name: down, audiences: [a]}, {$TRUST, name: guarded, audiences: [b], publicOnly: true}, ")
	s := e2e.Serve(t, t.TempDir(), strings.Replace(forUser(issuer, "claims.actor", ""), "oidc: [", more, 1), "CLAIMGATE_LOG_LEVEL=info")
	s.Do(t, "GET /readyz", "", "").Want(t, 200, `"state":"idle"`)
	alice, mallory := job(issuer, "a", mainRef, claims{"actor": "alice"}), job(issuer, "a", mainRef, claims{"actor": "m\"\n{}"})

	Contains(t, s.Audited(t, s.Do(t, "GET /v2/app/manifests/v1", alice, "", "X-Request-Id", "forged")),
		`"door":"registry"`, `"outcome":"allowed"`, `"issuer":"`+issuer.URL, `"subject":"repo:acme@1001`, `"username":"alice"`, `"action":"read"`,
		`"repository":"app"`, `"reference":"v1"`, `"rule":"repositories[\"**\"].policies[0]"`,
		`"repository":"acme/widget"`, `"ref":"refs/heads/main"`, `"workflow":"Release"`, `"sha":"8f3c`, `"run_id":"4004"`)
	denied := s.Do(t, "GET /v2/app/manifests/v1", mallory, "").Want(t, 403)
	Contains(t, denied.Body, denied.Header.Get("X-Request-Id"))
	Contains(t, s.Audited(t, denied), `"outcome":"denied"`, `"username":"m\"\n{}"`)
	missing := s.Do(t, "GET /v2/", job(issuer, "a", mainRef, claims{"actor": authntest.Omit}), "").Want(t, 401)
	Lacks(t, missing.Body, "actor")
	Contains(t, s.Audited(t, missing), `"outcome":"rejected"`, `"run_id":"4004"`)
	s.AwaitOutput(t, "no such key: actor", 1)
	Equal(t, "Retry-After", s.Do(t, "GET /v2/", down.Token("a"), "").Want(t, 503).Header.Get("Retry-After"), "3")
	s.Do(t, "GET /v2/", down.Token("b"), "").Want(t, 503)

	s.Do(t, "GET /readyz", "", "").Want(t, 200, `"state":"down"`, `"state":"ready"`)
	s.Do(t, "GET /metrics", "", "").Want(t, 401)
	s.Do(t, "GET /metrics", mallory, "").Want(t, 403)
	page := s.Do(t, "GET /metrics", alice, "").Want(t, 200, `claimgate_decisions_total{door="registry",outcome="denied"} 1`,
		`claimgate_decisions_total{door="registry",outcome="unavailable"} 2`, `claimgate_decision_duration_seconds_count{door="registry"} 5`,
		`claimgate_token_cache_lookups_total{result="hit"}`, `claimgate_key_fetches_total{issuer="`+issuer.URL+`",result="ok"} 1`, `claimgate_key_age_seconds{entry="ci"}`)
	Lacks(t, page.Body, `claimgate_address_guard_refusals_total{issuer="`+down.URL+`"} 0`, "alice", `"app"`)
}

func TestAnonymousMetrics(t *testing.T) {
	t.Parallel()
	s := e2e.Serve(t, t.TempDir(), "accessControl: {metrics: {users: [alice]}}")
	s.Do(t, "GET /metrics", "", "").Want(t, 401)
	s.Reconfigure(t, "accessControl: {metrics: {anonymousPolicy: [read]}}")
	s.Do(t, "GET /metrics", "", "").Want(t, 200, "claimgate_config_current 1")
}

func TestLosingTheLastIssuerDoesNotOpenMetrics(t *testing.T) {
	t.Parallel()
	issuer := authntest.NewIssuer(t)
	s, token := e2e.Serve(t, t.TempDir(), "http: {}"), issuer.Token("a")
	s.Do(t, "GET /metrics", "", "").Want(t, 200)
	s.Reconfigure(t, e2e.Trusting(issuer, "http: {auth: {bearer: {oidc: [{$TRUST, audiences: [a]}]}}}"))
	s.Do(t, "GET /metrics", token, "").Want(t, 200)
	s.Reconfigure(t, "http: {}")
	s.Do(t, "GET /metrics", token, "").Want(t, 401)
	s.Do(t, "GET /metrics", "", "").Want(t, 401)
	Contains(t, s.Output(), "/metrics without a credential")
}

func TestTokenInTheWrongPlaceStaysOutOfTheLogs(t *testing.T) {
	t.Parallel()
	issuer, dir := authntest.NewIssuer(t), t.TempDir()
	cache, _ := fake.FileServer(t)
	s := e2e.Start(t, e2e.Command{Args: []string{e2e.Binary(t), "serve", Write(t, dir, "c.yaml", e2e.Trusting(issuer, `
		log: {audit: stdout, level: trace}
		cache: {backend: {url: `+cache+`}}
		npm: {host: localhost, backend: {url: `+cache+`}}
		http: {auth: {bearer: {oidc: [{$TRUST, audiences: [a, "npm:localhost"]}]}}}`))}})
	token := issuer.Token("a")
	s.Do(t, "GET /"+token, "", "").Want(t, 404)
	s.Do(t, "GET /v2/app/manifests/cgk_"+strings.Repeat("7", 64), "", "").Want(t, 401)
	npm := e2e.At(strings.Replace(s.Host, "127.0.0.1", "localhost", 1))
	for _, secret := range []string{token, "cgk_" + strings.Repeat("7", 64)} {
		Lacks(t, npm.Do(t, "GET /"+secret+"%20", "", "").Want(t, 400, "is not a package name").Body, secret[:30])
	}
	s.Stop()
	Contains(t, s.Output(), `"reference":"/[redacted]"`)
	Lacks(t, s.Output(), token[len(token)-20:], "7777777777777777")
}

func TestLimits(t *testing.T) {
	t.Parallel()
	issuer := authntest.NewIssuer(t)
	s := e2e.Serve(t, t.TempDir(), forUser(issuer, "claims.sub", "rateLimit: {perSecond: 0.01, burst: 2},"))
	s.Do(t, "GET /v2/", "", "", "Authorization", basic("u", issuer.Token("a", claims{"sub": "large", "pad": strings.Repeat("x", 23<<10)}))).Want(t, 200)
	s.Do(t, "GET /v2/", issuer.Token("a", claims{"pad": strings.Repeat("x", 32<<10)}), "").Want(t, 401, "32 KiB")
	s.Do(t, "POST /auth/token", "", strings.Repeat("x", 65<<10)).Want(t, 413, "64 KiB")
	var deep any
	for range 40 {
		deep = []any{deep}
	}
	s.Do(t, "GET /v2/", issuer.Token("a", claims{"deep": deep}), "").Want(t, 401, "32 levels")

	s.Do(t, "GET /v2/", issuer.Token("a"), "").Want(t, 200)
	s.Do(t, "GET /v2/", issuer.Token("a"), "").Want(t, 200)
	limited := s.Do(t, "GET /v2/", issuer.Token("a"), "").Want(t, 429, "TOOMANYREQUESTS", "rateLimit")
	Equal(t, "Retry-After is the time until the next request", regexp.MustCompile(`^(100|[5-9]\d)$`).MatchString(limited.Header.Get("Retry-After")), true)
	s.Do(t, "GET /v2/", issuer.Token("a", claims{"sub": "another"}), "").Want(t, 200)
}

// An upload that began before a silent connection must outlast it, and the shutdown too.
func TestSlowHeadersAreCutButUploadsAreNot(t *testing.T) {
	t.Parallel()
	issuer := authntest.NewIssuer(t)
	s := e2e.Serve(t, t.TempDir(), e2e.Trusting(issuer, "storage: {rootDirectory: data}\nhttp: {auth: {bearer: {oidc: [{$TRUST, audiences: [a]}]}}}"))
	Contains(t, s.Output(), "every authenticated identity may do everything")
	token := issuer.Token("a")
	location := s.Do(t, "POST /v2/app/blobs/uploads/", token, "").Want(t, 202).Header.Get("Location")
	uploading := Must(net.Dial("tcp", s.Host))
	defer uploading.Close()
	fmt.Fprintf(uploading, "PUT %s&digest=sha256:%x HTTP/1.1\r\nHost: h\r\nAuthorization: Bearer %s\r\nContent-Length: 2\r\n\r\na", location, sha256.Sum256([]byte("ab")), token)

	silent := Must(net.Dial("tcp", s.Host))
	defer silent.Close()
	fmt.Fprint(silent, "GET /livez HTTP/1.1\r\n")
	Lacks(t, string(Must(io.ReadAll(silent))), "200")

	OK(t, s.Signal(syscall.SIGTERM))
	s.AwaitOutput(t, "shutting down", 1)
	fmt.Fprint(uploading, "b")
	Contains(t, Must(bufio.NewReader(uploading).ReadString('\n')), "201")
	Equal(t, "exit status", s.Wait(), 0)
}

func TestShutdownDelay(t *testing.T) {
	t.Parallel()
	issuer := authntest.NewIssuer(t)
	s := e2e.Serve(t, t.TempDir(), forUser(issuer, "'alice'", "shutdownDelay: 10m,"))
	s.Do(t, "GET /readyz", "", "").Want(t, 200)
	OK(t, s.Signal(syscall.SIGTERM))
	s.AwaitOutput(t, "shutting down", 1)
	s.Do(t, "GET /readyz", "", "").Want(t, 503, "stopping")
	s.Do(t, "GET /livez", "", "").Want(t, 200)
	s.Do(t, "GET /v2/", issuer.Token("a"), "").Want(t, 200)
	Equal(t, "exit status after a second signal", s.Stop(), -1)

	s = e2e.Serve(t, t.TempDir(), "http: {shutdownDelay: 50ms}")
	Equal(t, "exit status after the delay", s.Stop(), 0)
}

func TestFlagsWinOverTheEnvironmentAndOutlastReloads(t *testing.T) {
	t.Parallel()
	dir, address := t.TempDir(), e2e.FreeAddress()
	config := "http: {externalUrl: 'https://file.test'}\nlog: {level: error}\n"
	s := e2e.Start(t, e2e.Command{Env: []string{"CLAIMGATE_HTTP_EXTERNALURL=https://variable.test"}, Args: []string{
		e2e.Binary(t), "serve", Write(t, dir, "config.yaml", config),
		"--address", "127.0.0.1", "--port", strings.TrimPrefix(address, "127.0.0.1:"), "--external-url", "https://flag.test/", "--log-level", "INFO",
	}})
	s.Dir = dir
	Equal(t, "address", s.Host, address)
	s.Reconfigure(t, config+"\n")
	Contains(t, s.Do(t, "GET /v2/", "", "").Header.Get("WWW-Authenticate"), `realm="https://flag.test/auth/token"`)

	for flag, want := range map[string]string{"--port=eighty": "--port: http.port: want a whole number", "--address=": "--address: the value is empty", "--log-level=loud": "not one of"} {
		e2e.Claimgate(t, nil, "serve", "--dev", flag).Want(t, 2, want)
	}
}

func TestDevCommandsWork(t *testing.T) {
	t.Parallel()
	temp := t.TempDir()
	s := e2e.Start(t, e2e.Command{Args: []string{e2e.Binary(t), "serve", "--dev"}, Env: []string{"TMPDIR=" + temp, "CLAIMGATE_HTTP_ADDRESS=0.0.0.0"}})
	Contains(t, s.Host, "127.0.0.1:")
	Program(t, "curl")
	script := regexp.MustCompile(`(?m)^\{.*$`).ReplaceAllString(s.Output(), "")
	pasted := e2e.Command{Args: []string{Program(t, "sh")}, Stdin: script}.Run(t).Want(t, 1, "DENIED", "likely fix")
	Equal(t, "statuses", regexp.MustCompile(`(?m)^\d{3}$`).FindAllString(pasted.Stdout, -1), []string{"201", "201", "200", "403"})
	Equal(t, "exit status", s.Stop(), 0)
	Equal(t, "files left behind", len(Must(os.ReadDir(temp))), 0)
}
