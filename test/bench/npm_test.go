package bench

import (
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/claimgate/claimgate/authn/authntest"
	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
	"github.com/claimgate/claimgate/internal/testkit/fake"
)

// serveNPM runs the npm door with the default log level, in front of backend, and returns it with a job's token.
func serveNPM(b *testing.B, backend string) (s *e2e.Server, token string) {
	issuer, address := authntest.NewIssuer(b), e2e.FreeAddress()
	_, port, _ := strings.Cut(address, ":")
	config := e2e.Trusting(issuer, `
npm: {host: 127.0.0.1, audiences: [aud], backend: {url: "`+backend+`"}}
trustPolicies: [{name: p, ecosystem: npm, provider: github, issuer: "$ISSUER", owner: acme, ownerId: 1001, repository: widget, repositoryId: 2002, branch: main, packages: big}]
store: {path: state.db}
log: {output: server.log}
http: {address: 127.0.0.1, port: `+port+`, auth: {bearer: {oidc: [{$TRUST, audiences: [aud]}]}}, accessControl: {repositories: {npm: {defaultPolicy: [read]}}}}`)
	p := e2e.Command{Args: []string{e2e.Binary(b), "serve", Write(b, b.TempDir(), "config.yaml", config)}}.Start(b)
	p.AwaitPort(b, address)
	return &e2e.Server{Process: p, Endpoint: e2e.At(address)}, issuer.Token("aud", authntest.GitHub("acme/widget", "refs/heads/main"))
}

func BenchmarkNPMTarball(b *testing.B) {
	for name, size := range map[string]int{"32KiB": 32 << 10, "1MiB": 1 << 20} {
		b.Run(name, func(b *testing.B) {
			body := make([]byte, size)
			behind := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Content-Length", strconv.Itoa(size))
				_, _ = w.Write(body)
			}))
			defer behind.Close()
			s, token := serveNPM(b, behind.URL)
			bare := e2e.FreeAddress()
			e2e.Command{Args: []string{os.Args[0]}, Env: []string{"BARE_PROXY_TO=" + behind.URL, "BARE_PROXY_AT=" + bare}}.Start(b).AwaitPort(b, bare)
			const path = "/@acme/widget/-/widget-1.0.0.tgz"
			Equal(b, "size", len(s.Do(b, "GET "+path, token, "").Want(b, 200).Body), size)
			compareRates(b, []string{"-H", "Authorization: Bearer " + token, s.URL + path}, []string{"-H", "Authorization: Bearer " + token, "http://" + bare + path})
		})
	}
}

// BenchmarkNPMPublishMemory publishes a package of 100 MiB that does not compress.
func BenchmarkNPMPublishMemory(b *testing.B) {
	noise := make([]byte, 100<<20)
	Must(rand.NewChaCha8([32]byte{}).Read(noise))
	document := fake.Publish("big", "1.0.0", fake.Tarball("big", "1.0.0", "package/noise", string(noise)))
	behind := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if Must(io.Copy(io.Discard, r.Body)) > int64(len(noise)) {
			w.WriteHeader(http.StatusCreated)
		}
	}))
	defer behind.Close()
	for b.Loop() {
		s, token := serveNPM(b, behind.URL)
		key := s.Do(b, "POST /-/npm/v1/oidc/token/exchange/package/big", token, "").Want(b, 201).Field("token")
		before := memory(b, s, "VmRSS")
		s.Do(b, "PUT /big", key, document).Want(b, 201)
		b.ReportMetric(memory(b, s, "VmHWM")-before, "extra-MiB")
	}
	b.ReportMetric(0, "ns/op")
}
