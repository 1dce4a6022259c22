package console_test

import (
	"strings"
	"testing"

	"github.com/claimgate/claimgate/authn/authntest"
	"github.com/claimgate/claimgate/internal/testkit/database"
	"github.com/claimgate/claimgate/internal/testkit/historytest"
)

// BenchmarkPages asks a running server for whole pages over a history of a million records. Each should take under 200 ms.
func BenchmarkPages(b *testing.B) {
	const entry = "{issuer: '" + historytest.Issuer + "', audiences: [" + historytest.Audience + "], claimMapping: {username: claims.sub}}"
	for _, engine := range database.Engines {
		b.Run(engine, func(b *testing.B) {
			db := newDatabase(b, engine)
			historytest.Fill(b, db.DB, 1000)
			s := serve(b, authntest.NewIssuer(b), strings.Replace(settings, "oidc: [", "oidc: ["+entry+", ", 1)+db.section)
			in, old := s.withToken(b), historytest.RequestID(5010)
			for _, page := range []struct{ name, path, want string }{
				{"overview", "/?period=7d", "900,0"},
				{"newest", "/decisions", "user-999"},
				{"outcome", "/decisions?outcome=denied", "user-990"},
				{"username", "/decisions?username=user-7", "team-7/app"},
				{"search", "/decisions?q=TEAM-12", "team-12/app"},
				{"search-in-vain", "/decisions?q=nothing", "Nothing matches"},
				{"request-id", "/decisions?q=" + old, "user-10"},
				{"decision", "/decisions/" + old, "team-10/app"},
			} {
				b.Run(page.name, func(b *testing.B) {
					for b.Loop() {
						s.get(b, in, page.path).Want(b, 200, page.want)
					}
					b.ReportMetric(b.Elapsed().Seconds()*1000/float64(b.N), "ms/page")
				})
			}
		})
	}
}
