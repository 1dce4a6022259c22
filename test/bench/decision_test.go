// Package bench measures claimgate against baselines. Each benchmark alternates
// between its subject and its baseline and reports their ratio, so that a busy
// machine slows both alike.
package bench

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/authn/authntest"
	. "github.com/claimgate/claimgate/internal/testkit"
)

// compare runs batches of subject and baseline in turn, and reports the medians.
func compare(b *testing.B, batch int, subject, baseline func(i int)) {
	timed := func(f func(int)) float64 {
		start := time.Now()
		for i := range batch {
			f(i)
		}
		return float64(time.Since(start).Nanoseconds()) / float64(batch)
	}
	var ours, theirs, ratios []float64
	for b.Loop() {
		s, base := timed(subject), timed(baseline)
		ours, theirs, ratios = append(ours, s), append(theirs, base), append(ratios, s/base)
	}
	b.ReportMetric(median(ours), "ns/op")
	b.ReportMetric(median(theirs), "baseline-ns/op")
	b.ReportMetric(median(ratios), "ratio")
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

func authenticator(issuer *authntest.Issuer) authn.Config {
	return authn.Config{OIDC: []authn.Issuer{{Issuer: issuer.URL, CertificateAuthority: issuer.CA, Audiences: []string{"aud"}}}}
}

func teams(n int, username string) accesscontrol.Config {
	cfg := accesscontrol.Config{Repositories: map[string]accesscontrol.Repository{}}
	for i := range n {
		cfg.Repositories[fmt.Sprintf("team-%d/**", i)] = accesscontrol.Repository{
			Policies: []accesscontrol.Rule{{Users: []string{username}, Actions: []accesscontrol.Action{accesscontrol.Read}}},
		}
	}
	return cfg
}

var shapes = map[string]authntest.Claims{"kubernetes": authntest.Kubernetes("ns", "sa"), "github": authntest.GitHub("acme/widget", "refs/heads/main")}

func mustAllow(policy *accesscontrol.Policy, id authn.Identity, repository string) {
	if !policy.Decide(context.Background(), id, accesscontrol.Request{Action: accesscontrol.Read, Repository: repository}).Allowed {
		panic("denied")
	}
}

// reviewed is authenticator with a revocationCheck, which the issuer answers with yes.
func reviewed(b *testing.B, issuer *authntest.Issuer) authn.Config {
	issuer.Intercept(func(w http.ResponseWriter, r *http.Request) bool {
		if r.Method == http.MethodPost {
			fmt.Fprint(w, `{"status":{"authenticated":true,"audiences":["aud"],"user":{"username":"system:serviceaccount:ns:sa"}}}`)
		}
		return r.Method == http.MethodPost
	})
	cfg := authenticator(issuer)
	cfg.OIDC[0].TokenFile, cfg.OIDC[0].RevocationCheck = Write(b, b.TempDir(), "token", "own"), &authn.RevocationCheck{APIServer: issuer.URL}
	return cfg
}

func BenchmarkRepeatToken(b *testing.B) {
	for name, shape := range map[string]string{"github": "github", "kubernetes": "kubernetes", "revocationCheck": "kubernetes"} {
		b.Run(name, func(b *testing.B) {
			issuer, ctx := authntest.NewIssuer(b), b.Context()
			cfg := authenticator(issuer)
			if name == "revocationCheck" {
				cfg = reviewed(b, issuer)
			}
			tokens, token := Must(authn.New(cfg)), issuer.Token("aud", shapes[shape])
			defer tokens.Close()
			policy := Must(accesscontrol.Compile(teams(10, Must(tokens.Authenticate(ctx, token)).Username())))
			raw := []byte(token) // the baseline gets its bytes for free
			seen := map[[32]byte]bool{sha256.Sum256(raw): true}
			subject := func(int) { mustAllow(policy, Must(tokens.Authenticate(ctx, token)), "team-7/app") }
			compare(b, 5000, subject, func(int) {
				if !seen[sha256.Sum256(raw)] {
					panic("missed")
				}
			})
			b.ReportMetric(testing.AllocsPerRun(10000, func() { subject(0) }), "allocs/decision")
		})
	}
}

func BenchmarkFirstSeenToken(b *testing.B) {
	for shape, claims := range shapes {
		b.Run(shape, func(b *testing.B) {
			issuer, ctx := authntest.NewIssuer(b), b.Context()
			pool := make([]string, 500)
			for i := range pool {
				pool[i] = issuer.Token("aud", claims)
			}
			tokens := Must(authn.New(authenticator(issuer)))
			defer tokens.Close()
			transport := http.DefaultTransport.(*http.Transport).Clone()
			transport.TLSClientConfig.RootCAs = x509.NewCertPool()
			transport.TLSClientConfig.RootCAs.AppendCertsFromPEM([]byte(issuer.CA))
			plain := Must(oidc.NewProvider(oidc.ClientContext(ctx, &http.Client{Transport: transport}), issuer.URL)).Verifier(&oidc.Config{ClientID: "aud"})

			var view *authn.Authenticator
			compare(b, len(pool), func(i int) {
				if i == 0 {
					view = tokens.WithAudiences("aud") // a new view has seen no token
				}
				Must(view.Authenticate(ctx, pool[i]))
			}, func(i int) {
				var all map[string]any
				Must(0, Must(plain.Verify(ctx, pool[i])).Claims(&all))
			})
			Equal(b, "cache hits", tokens.Status().CacheHits, 0)
		})
	}
}

func BenchmarkManyPatterns(b *testing.B) {
	issuer := authntest.NewIssuer(b)
	tokens := Must(authn.New(authenticator(issuer)))
	defer tokens.Close()
	id := Must(tokens.Authenticate(b.Context(), issuer.Token("aud")))
	decider := func(patterns int) func(int) {
		policy := Must(accesscontrol.Compile(teams(patterns, id.Username())))
		var names [100]string // spread evenly over the patterns
		for i := range names {
			names[i] = fmt.Sprintf("team-%d/app", i*patterns/len(names))
		}
		return func(i int) { mustAllow(policy, id, names[i%len(names)]) }
	}
	compare(b, 5000, decider(10_000), decider(10))
}

// manyEntries gives each of n repositories an entry of one issuer.
func manyEntries(issuer *authntest.Issuer, n int) authn.Config {
	var cfg authn.Config
	for i := range n {
		entry := authenticator(issuer).OIDC[0]
		entry.Claims, entry.ClaimMapping.Username = map[string][]string{"repository": {fmt.Sprint("acme/app-", i)}}, fmt.Sprintf("'team-%d:' + claims.sub", i)
		cfg.OIDC = append(cfg.OIDC, entry)
	}
	return cfg
}

// The baseline has one entry, and so makes one signature check.
func BenchmarkWrongSignatureAmong1000Entries(b *testing.B) {
	issuer := authntest.NewIssuer(b)
	genuine, other := issuer.Token("aud"), issuer.Token("aud")
	forged := genuine[:strings.LastIndex(genuine, ".")] + other[strings.LastIndex(other, "."):]
	refuser := func(b *testing.B, cfg authn.Config) func(int) {
		tokens := Must(authn.New(cfg))
		b.Cleanup(tokens.Close)
		tokens.FetchKeys(b.Context())
		return func(int) {
			if _, err := tokens.Authenticate(b.Context(), forged); !errors.Is(err, authn.ErrInvalidToken) {
				panic(err)
			}
		}
	}
	b.Run("one location", func(b *testing.B) {
		compare(b, 50, refuser(b, manyEntries(issuer, 1000)), refuser(b, manyEntries(issuer, 1)))
	})
	b.Run("one key at 1000 locations", func(b *testing.B) {
		cfg, dir := manyEntries(issuer, 1000), b.TempDir()
		for i := range cfg.OIDC {
			cfg.OIDC[i].JWKSFile = Write(b, dir, fmt.Sprint(i), string(issuer.JWKS()))
		}
		compare(b, 50, refuser(b, cfg), refuser(b, manyEntries(issuer, 1)))
	})
}

// The subject is the limit of 10,000 entries, and the baseline a tenth of it.
func BenchmarkLoadEntries(b *testing.B) {
	issuer := authntest.NewIssuer(b)
	loader := func(cfg authn.Config) func(int) { return func(int) { Must(authn.New(cfg)).Close() } }
	compare(b, 1, loader(manyEntries(issuer, 10_000)), loader(manyEntries(issuer, 1000)))
}
