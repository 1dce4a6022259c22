package e2e

import (
	"regexp"
	"strings"
	"testing"

	"github.com/claimgate/claimgate/authn/authntest"
	"github.com/claimgate/claimgate/internal/testkit"
)

var issuerLine = regexp.MustCompile(`(?m)^([ -]*)issuer: https://token.actions.githubusercontent.com$`)

// Example returns a file from examples/ with GitHub's issuer replaced by a local
// one, if there is one, and with the further pairs of old and new text applied.
func Example(t testing.TB, name string, issuer *authntest.Issuer, pairs ...string) string {
	t.Helper()
	text := testkit.Read(t, Root("examples", name))
	for i := 0; i < len(pairs); i += 2 {
		testkit.Contains(t, text, pairs[i])
	}
	if issuer != nil {
		text = issuerLine.ReplaceAllStringFunc(text, func(line string) string {
			lead, _, _ := strings.Cut(line, "issuer:")
			return lead + "issuer: " + issuer.URL + "\n" + strings.Repeat(" ", len(lead)) + "certificateAuthority: " + testkit.JSON(issuer.CA)
		})
	}
	return strings.NewReplacer(pairs...).Replace(text)
}

// Mounts fills a directory with the files that the examples and the chart name,
// and returns the replacer that points a configuration at them.
func Mounts(t testing.TB) *strings.Replacer {
	t.Helper()
	dir, key := t.TempDir(), testkit.NewRSAKey(2048)
	for _, name := range []string{"ca.crt", "tls.crt", "signing.crt"} {
		testkit.Write(t, dir, name, key.CertPEM)
	}
	for _, name := range []string{"tls.key", "signing.key", "app.key"} {
		testkit.Write(t, dir, name, key.KeyPEM)
	}
	for _, name := range []string{"token", "password", "feed-key", "admin-token", "silo-token"} {
		testkit.Write(t, dir, name, name+"-secret\n")
	}
	testkit.Write(t, dir, "url", "postgres://claimgate@127.0.0.1:1/claimgate\n")
	return strings.NewReplacer("/var/run/secrets/kubernetes.io/serviceaccount", dir, "/etc/claimgate/secrets", dir,
		"/etc/claimgate/tls", dir, "/etc/claimgate/postgresql", dir, "/var/lib/claimgate", dir)
}
